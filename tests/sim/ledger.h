#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "leasekv/client.h"
#include "tests/history/history.h"
#include "tests/sim/world.h"

namespace leasekv::sim {

// Makes every value that is written, and judges all that is seen.
class Ledger {
 public:
  struct Value {
    uint64_t id;
    std::string bytes;
  };

  explicit Ledger(World& world) : world_(world) {}

  std::string KeyName(uint64_t key) const;

  Value NewValue(uint64_t key, size_t size, uint32_t flags);

  // To be appended. Its id then names the value that ends with it. With `may_create`, it is
  // the whole value if the key is absent.
  Value NewTail(uint64_t key, bool may_create = false);
  size_t AppendedBytes() const { return tails_ * sizeof(uint64_t); }

  // A count is its own id, and tells which set began it.
  bool IsCounter(uint64_t key) const { return key >= world_.plan.keys && !IsPaired(key); }
  bool IsPaired(uint64_t key) const { return key >= world_.plan.FirstOfPair(0); }

  // The id of a value that was read. Fails the run unless all of it is as writes to `key` had it.
  uint64_t Identify(uint64_t key, std::string_view bytes, const RecordInfo& info);
  // For a port that shows neither flags nor versions.
  uint64_t Identify(uint64_t key, std::string_view bytes) {
    return IdOf(key, bytes, std::nullopt).value_or(0);
  }

  void Record(const history::Event& event);
  // False if the bytes are not at that offset in the value that is known to have that version.
  bool IsPartOfAValue(uint64_t key, uint64_t version, uint64_t offset,
                      std::string_view bytes) const;
  void OnEviction(const proto::RecordHeader& record);
  void OnUnknownLoss();  // Any of the keys may be gone.
  void OnServerCrash() { unsettled_crashes_.push_back(world_.now()); }
  void OnServerAnswering();

  // Ends the history, and fails the run unless it is linearizable, and each pair is atomic.
  void Check();
  uint64_t Digest() const;

 private:
  struct Written {
    uint64_t key;
    size_t size;
    uint32_t flags;
    bool is_tail = false;
    bool may_create = false;
    // Once it has been seen: the value that it was appended to, or zero for none.
    std::optional<uint64_t> follows;
  };

  // Nothing if the run has failed for it.
  std::optional<uint64_t> IdOf(uint64_t key, std::string_view bytes, std::optional<uint32_t> flags);
  std::nullopt_t Reject(uint64_t key, uint64_t id, std::string_view why);

  World& world_;
  std::vector<Written> written_;  // By id, from 1.
  uint64_t tails_ = 0;
  std::map<uint64_t, uint64_t> version_of_id_;
  std::map<std::pair<uint64_t, uint64_t>, uint64_t> id_of_version_;  // With its key.
  std::vector<Time> unsettled_crashes_;
  std::vector<history::Event> events_;
  std::set<uint64_t> evicted_;
};

}  // namespace leasekv::sim
