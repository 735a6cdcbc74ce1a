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
    if (waiting_.empty()) lacks_trust_since_ = Instant::max();
    if (waiting_.empty() || !AskForTrust()) return false;
    while (window_size_ < kMaxLookups && !waiting_.empty()) {
      Call* const call = waiting_.PopFront();
      AddLookup(call->command.key, call->result).call = call;
    }
    OpenWindow();
  }
  progress |= FinishRounds();
  if (reading_) return progress;

  // If the trust has run out since they began, the reply to a later request can still cover these
  // READs.
  if (!connection_.trust().HoldsAt(read_at_) && connection_.last_answered() < read_at_) {
    connection_.Ping();
    return progress;
  }
  for (Lookup& lookup : window()) {
    Call& call = *lookup.call;
    if (!opened_with_trust_) lookup.state = Lookup::State::kAskServer;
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

// Returns whether a window may open. Trust that comes after a READ says nothing of it: a member may
// have lost its shards and its records in between, and joined again.
bool Reader::AskForTrust() {
  const Instant now = clock_.Now();
  opened_with_trust_ = connection_.trust().HoldsAt(now);
  lacks_trust_since_ = std::min(lacks_trust_since_, now);
  if (!opened_with_trust_ && connection_.last_answered() < lacks_trust_since_) {
    connection_.Ping();
    return false;
  }
  lacks_trust_since_ = Instant::max();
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
  for (Lookup& lookup : window().first(is_trusted ? window_size_ : 0)) {
    InlineGet& get = *lookup.get;
    get.tried = Tried::kServerMemory;
    get.code = Conclude(lookup);
    if (get.code == Code::kOk) {
      get.info = {lookup.header().version, lookup.header().flags()};
    } else {
      get.result.Clear();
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
  lookup.call = nullptr;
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
      } else if (lookup.state == Lookup::State::kReadValue) {
        CheckSeal(lookup, lookup.range_read->ValueHash());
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
    const bool is_range = lookup.state == Lookup::State::kReadValue;
    const auto own = std::span(reads_).subspan(lookup.first_read,
                                               is_range ? lookup.range_read->reads().size() : 1);
    if (is_range) {
      lookup.range_read->OnArrival(arrived);
    } else if (const auto& [offset, head, tail] = own.front();
               arrived > head.size() && tail.size() > kHashPartBytes) {
      // The header may be torn. The seal then fails, whatever has been hashed.
      HashArrived(lookup, tail.first(std::min<size_t>(
                              {arrived - head.size(), tail.size(), lookup.header().value_size()})));
    }
    for (const RemoteRead& read : own)
      arrived -= std::min<uint64_t>(arrived, read.head.size() + read.tail.size());
  }
}

// `arrived` is all of the value so far.
void Reader::HashArrived(Lookup& lookup, std::span<const char> arrived) const {
  if (!lookup.hasher) {
    lookup.hasher.emplace(lookup.header().value_size(), geometry_.seal_seed);
    lookup.hashed = 0;
  }
  lookup.hasher->Add({arrived.data() + lookup.hashed, arrived.size() - lookup.hashed});
  lookup.hashed = arrived.size();
}

void Reader::StartRound() {
  reads_.clear();
  for (Lookup& lookup : window()) {
    if (lookup.needs_read()) Plan(lookup);
  }
  reading_ = !reads_.empty();
  if (reading_) {
    channel_.StartReads(reads_);
  } else {
    read_at_ = clock_.Now();  // Only now: this thread may have been paused at any point before.
  }
}

// Adds the lookup's next READs, or gives up on it.
void Reader::Plan(Lookup& lookup) {
  if (lookup.reads == kMaxReads) {
    lookup.state = Lookup::State::kAskServer;
    return;
  }
  ++lookup.reads;
  lookup.first_read = reads_.size();
  if (lookup.state == Lookup::State::kReadValue) {
    std::ranges::copy(lookup.range_read->reads(), std::back_inserter(reads_));
    return;
  }
  // An entry can be torn too, and a READ out of bounds would cost the connection.
  RemoteRead& read = reads_.emplace_back();
  read.offset = std::min(lookup.entry.offset(), geometry_.region_bytes);
  lookup.read_size = std::min(lookup.entry.read_size(), geometry_.region_bytes - read.offset);
  if ((lookup.state == Lookup::State::kReadRecord && PlanRecordRead(lookup, read)) ||
      (lookup.state == Lookup::State::kReadOverflow && PlanOverflowRead(lookup, read)))
    return;
  GoToIndex(lookup);
  read = {geometry_.HomeBucket(lookup.hash) * sizeof(proto::Bucket),
          {lookup.landing.data(), sizeof(proto::Bucket)}};
}

// These two return false if the entry cannot be right.
bool Reader::PlanRecordRead(Lookup& lookup, RemoteRead& read) const {
  const size_t size = lookup.read_size;
  if (size <= proto::kLargestShortRecordBytes) {
    lookup.value = Lookup::Value::kInLanding;
    read.head = {lookup.landing.data(), size};
    return size >= proto::kShortHeaderBytes + lookup.key.size();
  }
  const size_t head_size = proto::kLongHeaderBytes + lookup.key.size();
  if (size < head_size || size > kMaxReadBytes) return false;
  read.head = {lookup.landing.data(), head_size};
  const bool is_one_read = lookup.wants_whole_value() && !lookup.result->is_list() &&
                           !(reads_by_copying_ && size > kHashPartBytes);
  lookup.value = is_one_read ? Lookup::Value::kInResult : Lookup::Value::kUnread;
  if (is_one_read) read.tail = lookup.result->Resize(size - head_size);
  lookup.hasher.reset();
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
  // Unless one of these says otherwise, only the server can say for sure that a buffer is too
  // short.
  lookup.state = Lookup::State::kAskServer;
  switch (lookup.value) {
    case Lookup::Value::kInLanding:
      return TakeLandedValue(lookup);
    case Lookup::Value::kInResult:
      return TakeValueInResult(lookup);
    case Lookup::Value::kUnread:
      return BeginRangeRead(lookup);
  }
}

void Reader::TakeLandedValue(Lookup& lookup) const {
  const std::string_view value = lookup.header().value();
  const proto::Range range = lookup.range();
  const char* next = value.data() + range.offset;
  const bool fits = lookup.result->ForEachPartOf(range.length, [&](std::span<char> place) {
    CopyTo(place.data(), {std::exchange(next, next + place.size()), place.size()});
  });
  if (fits) CheckSeal(lookup, proto::HashValue(value, geometry_.seal_seed));
}

void Reader::TakeValueInResult(Lookup& lookup) const {
  const std::span<char> value = lookup.result->Resize(lookup.header().value_size());
  if (value.size() < lookup.header().value_size()) return;
  if (!lookup.hasher)
    return CheckSeal(lookup, proto::HashValue({value.data(), value.size()}, geometry_.seal_seed));
  HashArrived(lookup, value);
  CheckSeal(lookup, lookup.hasher->Result());
}

void Reader::BeginRangeRead(Lookup& lookup) {
  const proto::RecordHeader& header = lookup.header();
  if (header.seal == 0) return GoToIndex(lookup);
  // ReadNow would throw the copy away.
  if (lookup.call == nullptr && !connection_.trust().HoldsAt(clock_.Now())) return;
  lookup.range_read =
      std::make_unique<RangeRead>(lookup.entry.offset() + header.size() + header.key_size,
                                  header.value_size(), lookup.range(), geometry_.seal_seed);
  if (!lookup.range_read->Plan(*lookup.result)) return;
  lookup.state = Lookup::State::kReadValue;
  if (!reads_by_copying_ && !lookup.range_read->reads().empty()) return;
  lookup.range_read->Copy(channel_);
  CheckSeal(lookup, lookup.range_read->ValueHash());
}

void Reader::CheckSeal(Lookup& lookup, std::optional<uint64_t> value_hash) const {
  const proto::RecordHeader& header = lookup.header();
  const uint64_t seal = proto::Seal(
      proto::HashHead(header, lookup.entry.offset(), geometry_.seal_seed), value_hash.value_or(0));
  if (!value_hash || header.seal != seal) return GoToIndex(lookup);
  lookup.state = Lookup::State::kHit;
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
Code Reader::Conclude(Lookup& lookup) {
  lookup.range_read.reset();
  counters_.reads.Add(lookup.reads);
  if (lookup.warm && !lookup.is_probe()) {
    counters_.warm_gets.Add();
    counters_.warm_reads.Add(lookup.reads);
  }
  const Trust& trust = connection_.trust();
  const proto::RecordHeader& header = lookup.header();
  const bool hit = lookup.state == Lookup::State::kHit;
  if (lookup.state == Lookup::State::kAskServer || !trust.HoldsAt(read_at_) ||
      (hit && trust.LatestServerTime(read_at_) >= header.expiry()))
    return Code::kUnavailable;

  if (hit ? lookup.from_index : lookup.warm)
    addresses_->Remember(lookup.hash, hit ? lookup.entry : proto::Entry());
  if (lookup.is_probe()) return hit ? Code::kOk : Code::kNotFound;
  const ServerTime now = trust.LikelyServerTime(read_at_);
  if (hit) {
    ++connection_.unreported().one_sided_hits;
    connection_.renewals().OnRead({lookup.hash, header.version}, header.lease, now);
  } else {
    ++connection_.unreported().one_sided_misses;
    connection_.renewals().OnMiss(lookup.hash, now);
  }
  return hit ? Code::kOk : Code::kNotFound;
}

}  // namespace leasekv::client
