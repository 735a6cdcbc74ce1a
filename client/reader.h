#pragma once

#include <array>
#include <span>
#include <string>
#include <vector>

#include "client/address_cache.h"
#include "client/connection.h"

namespace leasekv::client {

// One key's way along the one-sided read path.
struct Lookup {
  enum class State : uint8_t {
    kReadRecord,
    kReadBucket,
    kHit,
    kMiss,
    kAskServer,  // The server's memory gave no answer that can be relied on.
  };

  std::string_view key;
  Destination value;  // Holds scraps unless the state is kHit.

  State state = State::kReadBucket;
  bool warm = false;  // It began at a remembered address.
  bool from_index = false;
  bool value_unread = false;  // The last READ was of the header and the key alone.
  uint8_t reads = 0;
  uint64_t hash = 0;
  uint64_t bucket = 0;
  size_t value_room = 0;  // The most bytes of value that the entry covers.
  proto::Entry entry;

  // Where the READs land: a bucket, or a record's header and key.
  const proto::RecordHeader& header() const {
    return *reinterpret_cast<const proto::RecordHeader*>(landing.data());
  }
  alignas(8) std::array<char, sizeof(proto::RecordHeader) + proto::kMaxKeyBytes> landing;
};

// Finds records in the server's memory, with no help from its CPU: one READ at a remembered
// address, or a READ of the index and then of the record.
class Reader {
 public:
  static constexpr size_t kMaxLookups = 32;

  Reader(Connection& connection, Mapping address_memory, Clock& clock, Counters& counters)
      : connection_(connection),
        geometry_(connection.geometry()),
        reads_by_copying_(connection.channel().reads_by_copying()),
        addresses_(std::move(address_memory)),
        clock_(clock),
        counters_(counters) {}

  bool reads_by_copying() const { return reads_by_copying_; }

  // These two take each lookup to kHit, kMiss or kAskServer. Their READs go out together, and the
  // first of them without waiting. With `may_ping`, trust that has run out is regained.
  void Start(std::span<Lookup> lookups);
  void Finish(std::span<Lookup> lookups, Deadline& deadline, bool may_ping);

  // Lets the cache miss of a later Learn pass while the reply is awaited.
  void PrepareToLearn(std::string_view key) const { addresses_.Prefetch(geometry_.HashKey(key)); }

  // Learns from a reply where the key's record is, or with an empty entry that there is none.
  void Learn(std::string_view key, proto::Entry entry) {
    addresses_.Remember(geometry_.HashKey(key), entry);
  }

 private:
  void Begin(Lookup& lookup);
  void PlanRound(std::span<Lookup> lookups);
  bool Plan(Lookup& lookup, RemoteRead& read);
  void OnRecord(Lookup& lookup, Deadline& deadline);
  uint64_t ReadAndHash(uint64_t offset, std::span<char> value, Deadline& deadline);
  void OnBucket(Lookup& lookup);
  void GoToIndex(Lookup& lookup);
  void Conclude(Lookup& lookup, Instant now);

  Connection& connection_;
  const proto::Geometry geometry_;
  const bool reads_by_copying_;
  AddressCache addresses_;
  Clock& clock_;
  Counters& counters_;
  uint8_t recent_cold_ = 0;  // Which of the last eight lookups had no address.
  std::array<RemoteRead, kMaxLookups> reads_;
  size_t read_count_ = 0;
};

}  // namespace leasekv::client
