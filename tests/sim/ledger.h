#pragma once

#include <map>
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

  static std::string KeyName(uint64_t key) { return StrCat("key", std::string(key % 5, '-'), key); }

  Value NewValue(uint64_t key, size_t size, uint32_t flags);

  // The id of a value that was read. Fails the run unless all of it is as one write to `key` had
  // it.
  uint64_t Identify(uint64_t key, std::string_view bytes, const RecordInfo& info);

  void Record(const history::Event& event);
  void OnEviction(const proto::RecordHeader& record);
  void OnServerCrash() { unsettled_crashes_.push_back(world_.now()); }
  void OnServerAnswering();

  // Ends the history, and fails the run unless it is linearizable.
  void Check();
  uint64_t Digest() const;

 private:
  struct Written {
    uint64_t key;
    size_t size;
    uint32_t flags;
    uint64_t version = 0;  // Once it has been read.
  };

  World& world_;
  std::vector<Written> written_;  // By id, from 1.
  std::map<uint64_t, uint64_t> id_of_version_;
  std::vector<Time> unsettled_crashes_;
  std::vector<history::Event> events_;
};

}  // namespace leasekv::sim
