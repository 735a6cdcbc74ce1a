#pragma once

#include "client/core/address_cache.h"
#include "client/core/connection.h"
#include "client/core/range_read.h"

namespace leasekv::client {

// Answers GETs from the server's memory, with no help from its CPU: one READ at a remembered
// address, or a READ of the index and then of the record. A range, or a value for several buffers,
// takes one more round, since the record's header must say where the value ends. It works on a
// window of calls at a time, whose READs go out together. A GET that finds no reliable answer there
// goes to the connection.
class Reader {
 public:
  static constexpr size_t kMaxLookups = 32;

  Reader(Connection& connection, std::shared_ptr<AddressCache> addresses, Clock& clock,
         CoreCounters& counters)
      : connection_(connection),
        channel_(connection.channel()),
        geometry_(connection.link().geometry),
        reads_by_copying_(channel_.reads_by_copying()),
        addresses_(std::move(addresses)),
        clock_(clock),
        counters_(counters) {}

  // These five are as in Connection.
  void Add(Call& call) { waiting_.PushBack(call); }
  bool Advance(CallList& finished);
  bool has_calls() const { return window_size_ > 0 || !waiting_.empty(); }
  void Abandon(const Call& call);
  void TakeBack(CallList& calls);

  // For a channel that reads by copying, and a reader that has no calls. It takes up to
  // kMaxLookups, and passes over those that are answered. False if the trust in the server has run
  // out.
  bool ReadNow(std::span<InlineGet> gets);

  // For a call that has been sent. It does a later Learn's slow part while the reply is awaited.
  void PrepareToLearn(Call& call) const {
    if (call.key_hash == 0) call.key_hash = geometry_.HashKey(call.command.key);
    addresses_->Prefetch(call.key_hash);
  }
  // Learns from a reply where the key's record is, or with an empty entry that there is none.
  void Learn(uint64_t key_hash, proto::Entry entry) { addresses_->Remember(key_hash, entry); }

 private:
  // One call's progress.
  struct Lookup {
    enum class State : uint8_t {
      kReadRecord,
      kReadBucket,
      kReadOverflow,
      kReadValue,
      kHit,
      kMiss,
      kAskServer
    };

    bool needs_read() const { return state <= State::kReadValue; }
    bool is_probe() const { return call != nullptr && call->is_probe; }
    bool wants_whole_value() const { return call == nullptr || call->fetches_whole_value(); }
    proto::Range range() const {
      return (is_probe()        ? proto::Range{0, 0}
              : call == nullptr ? proto::Range()
                                : call->command.range())
          .Within(header().value_size());
    }
    const proto::RecordHeader& header() const {
      return *reinterpret_cast<const proto::RecordHeader*>(landing.data());
    }

    Call* call;  // If null, it is for `get`.
    InlineGet* get;
    std::string_view key;
    Destination* result;  // It holds scraps unless the state is kHit.
    State state;
    bool warm;  // It began at a remembered address.
    bool from_index;
    // Where the last READ has put the value.
    enum class Value : uint8_t { kInResult, kInLanding, kUnread } value;
    uint8_t reads;
    uint64_t hash;
    size_t first_read;   // Its place among the READs that are under way.
    size_t read_size;    // The most bytes of record that the entry covers.
    proto::Entry entry;  // Of the record, or else the bucket's link to its overflow block.
    std::optional<proto::ValueHasher> hasher;  // For a large value, which is hashed as it arrives,
    size_t hashed;                             // so far.
    std::unique_ptr<RangeRead> range_read;     // For a value that the first READ has left unread.
    // Where the READs land: a part of the index, or a record's header and key, and perhaps its
    // value.
    alignas(8) std::array<char, sizeof(proto::RecordHeader) + proto::kMaxKeyBytes> landing;
  };

  std::span<Lookup> window() { return {lookups_.data(), window_size_}; }
  Lookup& AddLookup(std::string_view key, Destination& result);
  bool AskForTrust();
  void OpenWindow();
  bool FinishRounds();
  void StartRound();
  void Plan(Lookup& lookup);
  bool PlanRecordRead(Lookup& lookup, RemoteRead& read) const;
  static bool PlanOverflowRead(Lookup& lookup, RemoteRead& read);
  void OnRecord(Lookup& lookup);
  void HashWhatHasArrived();
  void HashArrived(Lookup& lookup, std::span<const char> arrived) const;
  void TakeLandedValue(Lookup& lookup) const;
  void TakeValueInResult(Lookup& lookup) const;
  void BeginRangeRead(Lookup& lookup);
  void CheckSeal(Lookup& lookup, std::optional<uint64_t> value_hash) const;
  static void OnBucket(Lookup& lookup);
  void OnOverflow(Lookup& lookup) const;
  static bool FindEntry(Lookup& lookup, std::span<const proto::Entry> entries);
  static void OnNoEntry(Lookup& lookup);
  static void GoToIndex(Lookup& lookup) { lookup.state = Lookup::State::kReadBucket; }
  Code Conclude(Lookup& lookup);

  Connection& connection_;
  Channel& channel_;
  const proto::Geometry geometry_;
  const bool reads_by_copying_;
  const std::shared_ptr<AddressCache> addresses_;
  Clock& clock_;
  CoreCounters& counters_;
  uint8_t recent_cold_ = 0;  // Which of the last eight lookups had no address.
  CallList waiting_;
  size_t window_size_ = 0;
  bool reading_ = false;
  Instant lacks_trust_since_ = Instant::max();  // While the next window waits for it.
  bool opened_with_trust_ = false;
  Instant read_at_;  // When the window's last READ had arrived.
  std::vector<RemoteRead> reads_;
  std::array<Lookup, kMaxLookups> lookups_;
};

}  // namespace leasekv::client
