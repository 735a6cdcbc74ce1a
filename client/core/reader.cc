#include "client/core/reader.h"

namespace leasekv::client {
namespace {

// A stale address, then the index and the record, twice.
constexpr uint8_t kMaxReads = 5;

// The most by which Entry::read_size can exceed a record of the largest size.
constexpr uint64_t kMaxReadBytes = proto::kMaxValueBytes + proto::kMaxValueBytes / 16;

constexpr size_t kHashPartBytes = 128 << 10;
static_assert(proto::kLargestShortRecordBytes <= proto::kMaxKeyBytes &&
              sizeof(proto::OverflowBlock) <= proto::kMaxKeyBytes);

}  // namespace

bool Reader::Advance(CallList& finished) {
  bool progress = window_size_ == 0;
  if (progress) {
    if (waiting_.empty()) return false;
    while (window_size_ < kMaxLookups && !waiting_.empty()) {
      Call* const call = waiting_.PopFront();
      AddLookup(call->command.key, call->result).call = call;
    }
    OpenWindow();
  }
  progress |= FinishRounds();
  if (reading_) return progress;

  // If the trust has run out, the reply to a later request can still cover these READs.
  if (!connection_.trust().HoldsAt(read_at_) && connection_.last_answered() < read_at_) {
    connection_.Ping();
    return progress;
  }
  for (const Lookup& lookup : window()) {
    Call& call = *lookup.call;
    const Code code = Conclude(lookup);
    if (code == Code::kUnavailable) {
      connection_.Send(call);
      continue;
    }
    call.reply.version = lookup.header().version;
    call.reply.flags = lookup.header().flags();
    call.status = Status(code);
    call.state = Call::State::kDone;
    finished.PushBack(call);
  }
  window_size_ = 0;
  connection_.Maintain(read_at_);
  return true;
}

// This is the whole of a warm GET on shared memory, so its steps are compiled as one.
[[gnu::flatten]] bool Reader::ReadNow(std::span<InlineGet> gets) {
  for (InlineGet& get : gets) {
    if (!get.answered()) AddLookup(get.key, get.result).get = &get;
  }
  OpenWindow();
  FinishRounds();
  const bool is_trusted = connection_.trust().HoldsAt(read_at_);
  for (const Lookup& lookup : window().first(is_trusted ? window_size_ : 0)) {
    InlineGet& get = *lookup.get;
    get.tried = Tried::kServerMemory;
    get.code = Conclude(lookup);
    if (get.code == Code::kOk) {
      get.info = {lookup.header().version, lookup.header().flags()};
    } else {
      get.result.Resize(0);
    }
  }
  window_size_ = 0;
  connection_.Maintain(read_at_);
  return is_trusted;
}

// The other calls of its window start again.
void Reader::Abandon(const Call& call) {
  if (std::ranges::find(window(), &call, &Lookup::call) == window().end()) return;
  CallList again;
  TakeBack(again);
  waiting_.TakeAllOf(again);
}

void Reader::TakeBack(CallList& calls) {
  if (std::exchange(reading_, false)) channel_.StartReads({});
  for (const Lookup& lookup : window()) calls.PushBack(*lookup.call);
  window_size_ = 0;
  calls.TakeAllOf(waiting_);
}

Reader::Lookup& Reader::AddLookup(std::string_view key, Destination& result) {
  Lookup& lookup = lookups_[window_size_++];
  lookup.key = key;
  lookup.result = &result;
  lookup.hash = geometry_.HashKey(key);
  addresses_->Prefetch(lookup.hash);
  // While many keys have no address, the bucket is fetched in case this one has none either.
  if (reads_by_copying_ && recent_cold_ != 0)
    channel_.Anticipate(geometry_.HomeBucket(lookup.hash) * sizeof(proto::Bucket),
                        sizeof(proto::Bucket));
  return lookup;
}

void Reader::OpenWindow() {
  for (Lookup& lookup : window()) {
    lookup.reads = 0;
    lookup.from_index = false;
    lookup.entry = addresses_->Find(lookup.hash);
    lookup.warm = !lookup.entry.empty();
    recent_cold_ = recent_cold_ << 1 | uint32_t{!lookup.warm};
    lookup.state = Lookup::State::kReadRecord;
    if (!lookup.warm) GoToIndex(lookup);
  }
  StartRound();
}

// Returns whether any READs have arrived.
bool Reader::FinishRounds() {
  bool progress = false;
  for (; reading_ && (reads_by_copying_ || channel_.PollReads()); StartRound()) {
    progress = true;
    for (Lookup& lookup : window()) {
      if (lookup.state == Lookup::State::kReadRecord) {
        OnRecord(lookup);
      } else if (lookup.state == Lookup::State::kReadBucket) {
        OnBucket(lookup);
      } else if (lookup.state == Lookup::State::kReadOverflow) {
        OnOverflow(lookup);
      }
    }
  }
  if (reading_) HashWhatHasArrived();
  return progress;
}

void Reader::HashWhatHasArrived() {
  uint64_t arrived = channel_.read_progress().arrived;
  for (Lookup& lookup : window()) {
    if (!lookup.needs_read()) continue;
    const auto& [offset, head, tail] = *lookup.read;
    if (arrived <= head.size()) return;
    arrived -= head.size();
    // The header may be torn. The seal then fails, whatever has been hashed.
    if (tail.size() > kHashPartBytes)
      HashArrived(
          lookup,
          tail.first(std::min<size_t>({arrived, tail.size(), lookup.header().value_size()})));
    arrived -= std::min(arrived, tail.size());
  }
}

// `arrived` is all of the value so far.
void Reader::HashArrived(Lookup& lookup, std::span<const char> arrived) const {
  if (!lookup.hasher) {
    lookup.hasher.emplace(geometry_.seal_seed);
    lookup.hashed = 0;
  }
  lookup.hasher->Add({arrived.data() + lookup.hashed, arrived.size() - lookup.hashed});
  lookup.hashed = arrived.size();
}

void Reader::StartRound() {
  size_t count = 0;
  for (Lookup& lookup : window()) {
    if (lookup.needs_read() && Plan(lookup, reads_[count])) lookup.read = &reads_[count++];
  }
  reading_ = count > 0;
  if (reading_) {
    channel_.StartReads({reads_.data(), count});
  } else {
    read_at_ = clock_.Now();  // Only now: this thread may have been paused at any point before.
  }
}

// Describes the lookup's next READ, or gives up on it.
bool Reader::Plan(Lookup& lookup, RemoteRead& read) {
  if (lookup.reads == kMaxReads) {
    lookup.state = Lookup::State::kAskServer;
    return false;
  }
  ++lookup.reads;
  // An entry can be torn too, and a READ out of bounds would cost the connection.
  const uint64_t offset = std::min(lookup.entry.offset(), geometry_.region_bytes);
  lookup.read_size = std::min(lookup.entry.read_size(), geometry_.region_bytes - offset);
  read = {offset};
  if ((lookup.state == Lookup::State::kReadRecord && PlanRecordRead(lookup, read)) ||
      (lookup.state == Lookup::State::kReadOverflow && PlanOverflowRead(lookup, read)))
    return true;
  GoToIndex(lookup);
  read = {geometry_.HomeBucket(lookup.hash) * sizeof(proto::Bucket),
          {lookup.landing.data(), sizeof(proto::Bucket)}};
  return true;
}

// These two return false if the entry cannot be right.
bool Reader::PlanRecordRead(Lookup& lookup, RemoteRead& read) const {
  const size_t size = lookup.read_size;
  lookup.hasher.reset();
  if (size <= proto::kLargestShortRecordBytes) {
    lookup.value = Lookup::Value::kInLanding;
    read.head = {lookup.landing.data(), size};
    return size >= proto::kShortHeaderBytes + lookup.key.size();
  }
  const size_t head_size = proto::kLongHeaderBytes + lookup.key.size();
  if (size < head_size || size > kMaxReadBytes) return false;
  read.head = {lookup.landing.data(), head_size};
  const bool reads_in_parts = reads_by_copying_ && size - head_size > kHashPartBytes;
  lookup.value = reads_in_parts ? Lookup::Value::kUnread : Lookup::Value::kInResult;
  if (!reads_in_parts) read.tail = lookup.result->Resize(size - head_size);
  return true;
}

bool Reader::PlanOverflowRead(Lookup& lookup, RemoteRead& read) {
  const size_t slots = proto::OverflowBlock::SlotsIn(lookup.entry.read_size());
  const size_t size = offsetof(proto::OverflowBlock, entries) + slots * sizeof(proto::Entry);
  if (slots > proto::OverflowBlock::kMaxSlots || size > lookup.read_size) return false;
  read.head = {lookup.landing.data(), size};
  return true;
}

void Reader::OnRecord(Lookup& lookup) {
  const proto::RecordHeader& header = lookup.header();
  if (header.record_size() > lookup.read_size || header.key_size != lookup.key.size() ||
      header.key() != lookup.key || (!header.is_long && lookup.value != Lookup::Value::kInLanding))
    return GoToIndex(lookup);
  const std::span<char> value = lookup.result->Resize(header.value_size());
  if (value.size() < header.value_size()) {
    // Only the server can say for sure that the buffer is too short.
    lookup.state = Lookup::State::kAskServer;
    return;
  }
  const uint64_t value_hash = HashValue(lookup, value);
  const uint64_t seal =
      proto::Seal(proto::HashHead(header, lookup.entry.offset(), geometry_.seal_seed), value_hash);
  if (header.seal != seal) return GoToIndex(lookup);
  lookup.state = Lookup::State::kHit;
}

uint64_t Reader::HashValue(Lookup& lookup, std::span<char> value) {
  if (lookup.value == Lookup::Value::kInLanding) {
    CopyTo(value.data(), lookup.header().value());
    return proto::HashValue(lookup.header().value(), geometry_.seal_seed);
  }
  if (lookup.value == Lookup::Value::kUnread) ReadInParts(lookup, value);
  if (!lookup.hasher) return proto::HashValue({value.data(), value.size()}, geometry_.seal_seed);
  HashArrived(lookup, value);
  return lookup.hasher->Result();
}

// Hashes each part while it is still in the CPU's cache.
void Reader::ReadInParts(Lookup& lookup, std::span<char> value) {
  const uint64_t offset = lookup.entry.offset() + proto::kLongHeaderBytes + lookup.key.size();
  for (size_t from = 0; from < value.size(); from += kHashPartBytes) {
    const RemoteRead read{
        .offset = offset + from,
        .tail = value.subspan(from, std::min(kHashPartBytes, value.size() - from))};
    channel_.StartReads({&read, 1});
    HashArrived(lookup, value.first(from + read.tail.size()));
  }
}

void Reader::OnBucket(Lookup& lookup) {
  const auto& bucket = *reinterpret_cast<const proto::Bucket*>(lookup.landing.data());
  if (FindEntry(lookup, bucket.entries)) return;
  lookup.entry = bucket.overflow;
  if (!bucket.MayOverflowWith(lookup.hash)) return OnNoEntry(lookup);
  lookup.state = Lookup::State::kReadOverflow;
}

void Reader::OnOverflow(Lookup& lookup) const {
  const auto& block = *reinterpret_cast<const proto::OverflowBlock*>(lookup.landing.data());
  const size_t slots = proto::OverflowBlock::SlotsIn(lookup.entry.read_size());
  if (block.seal != block.Checksum(slots, geometry_.HomeBucket(lookup.hash), geometry_.seal_seed))
    return GoToIndex(lookup);
  if (!FindEntry(lookup, {block.entries.data(), slots})) OnNoEntry(lookup);
}

bool Reader::FindEntry(Lookup& lookup, std::span<const proto::Entry> entries) {
  for (const proto::Entry entry : entries) {
    if (!entry.MayBe(lookup.hash)) continue;
    lookup.entry = entry;
    lookup.from_index = true;
    lookup.state = Lookup::State::kReadRecord;
    return true;
  }
  return false;
}

void Reader::OnNoEntry(Lookup& lookup) {
  const bool must_ask = (lookup.entry.tag() & proto::Bucket::kAskServer) != 0;
  lookup.state = must_ask ? Lookup::State::kAskServer : Lookup::State::kMiss;
}

// Gives kOk, kNotFound, or kUnavailable if the server must be asked.
Code Reader::Conclude(const Lookup& lookup) {
  counters_.reads.Add(lookup.reads);
  if (lookup.warm) {
    counters_.warm_gets.Add();
    counters_.warm_reads.Add(lookup.reads);
  }
  const Trust& trust = connection_.trust();
  const proto::RecordHeader& header = lookup.header();
  const bool hit = lookup.state == Lookup::State::kHit;
  if (lookup.state == Lookup::State::kAskServer || !trust.HoldsAt(read_at_) ||
      (hit && trust.LatestServerTime(read_at_) >= header.expiry()))
    return Code::kUnavailable;

  const ServerTime now = trust.LikelyServerTime(read_at_);
  if (hit) {
    ++connection_.unreported().one_sided_hits;
    if (lookup.from_index) addresses_->Remember(lookup.hash, lookup.entry);
    connection_.renewals().OnRead({lookup.hash, header.version}, header.lease, now);
  } else {
    ++connection_.unreported().one_sided_misses;
    connection_.renewals().OnMiss(lookup.hash, now);
    if (lookup.warm) addresses_->Remember(lookup.hash, {});
  }
  return hit ? Code::kOk : Code::kNotFound;
}

}  // namespace leasekv::client
