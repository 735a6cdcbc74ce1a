#include "client/reader.h"

namespace leasekv::client {
namespace {

using State = Lookup::State;

// A stale address, then the index and the record, twice.
constexpr uint8_t kMaxReads = 5;

// The most by which Entry::read_size can exceed a record of the largest size.
constexpr uint64_t kMaxReadBytes = proto::kMaxValueBytes + proto::kMaxValueBytes / 16;

constexpr size_t kHashPartBytes = 128 << 10;

bool NeedsRead(const Lookup& lookup) { return lookup.state <= State::kReadBucket; }

}  // namespace

void Reader::Start(std::span<Lookup> lookups) {
  // While many keys have no address, the bucket is fetched in case this one has none either.
  const bool expect_cold = reads_by_copying_ && recent_cold_ != 0;
  for (Lookup& lookup : lookups) {
    lookup.hash = geometry_.HashKey(lookup.key);
    addresses_.Prefetch(lookup.hash);
    if (expect_cold) {
      connection_.channel().Anticipate(geometry_.HomeBucket(lookup.hash) * sizeof(proto::Bucket),
                                       sizeof(proto::Bucket));
    }
  }
  for (Lookup& lookup : lookups) Begin(lookup);

  PlanRound(lookups);
  if (!reads_by_copying_) connection_.channel().PostReads({reads_.data(), read_count_});
}

void Reader::PlanRound(std::span<Lookup> lookups) {
  read_count_ = 0;
  for (Lookup& lookup : lookups) {
    if (NeedsRead(lookup) && Plan(lookup, reads_[read_count_])) ++read_count_;
  }
}

void Reader::Finish(std::span<Lookup> lookups, Deadline& deadline, bool may_ping) {
  for (bool more = true; more;) {
    const bool arrived = connection_.channel().Read({reads_.data(), read_count_}, deadline);
    more = false;
    for (Lookup& lookup : lookups) {
      if (!NeedsRead(lookup)) continue;
      if (!arrived) {
        lookup.state = State::kAskServer;
      } else if (lookup.state == State::kReadRecord) {
        OnRecord(lookup, deadline);
      } else {
        OnBucket(lookup);
      }
      more |= NeedsRead(lookup);
    }
    if (more) PlanRound(lookups);
  }

  // Taken after the READs: this thread may have been paused at any point before.
  const Instant now = clock_.Now();
  if (!connection_.trust().HoldsAt(now) && may_ping) connection_.RegainTrust(deadline);
  for (Lookup& lookup : lookups) Conclude(lookup, now);
  connection_.Maintain(now);
}

void Reader::Begin(Lookup& lookup) {
  lookup.reads = 0;
  lookup.from_index = false;
  lookup.entry = addresses_.Find(lookup.hash);
  lookup.warm = !lookup.entry.empty();
  recent_cold_ = recent_cold_ << 1 | uint32_t{!lookup.warm};
  lookup.state = State::kReadRecord;
  if (!lookup.warm) GoToIndex(lookup);
}

void Reader::GoToIndex(Lookup& lookup) {
  lookup.state = State::kReadBucket;
  lookup.bucket = geometry_.HomeBucket(lookup.hash);
}

// Describes the lookup's next READ, or gives up on it.
bool Reader::Plan(Lookup& lookup, RemoteRead& read) {
  if (lookup.state == State::kReadBucket) {
    read = {lookup.bucket * sizeof(proto::Bucket), {lookup.landing.data(), sizeof(proto::Bucket)}};
  } else {
    // An entry can be torn too, and a READ out of bounds would cost the connection.
    const uint64_t offset = std::min(lookup.entry.offset(), geometry_.region_bytes);
    const uint64_t size = std::min(lookup.entry.read_size(), geometry_.region_bytes - offset);
    const size_t head_size = sizeof(proto::RecordHeader) + lookup.key.size();
    if (size < head_size || size > kMaxReadBytes) {
      GoToIndex(lookup);
      return Plan(lookup, read);
    }
    lookup.value_room = size - head_size;
    lookup.value_unread = reads_by_copying_ && lookup.value_room > kHashPartBytes;
    read = {offset, {lookup.landing.data(), head_size}};
    if (!lookup.value_unread) read.tail = lookup.value.Resize(lookup.value_room);
  }
  if (lookup.reads == kMaxReads) {
    lookup.state = State::kAskServer;
    return false;
  }
  ++lookup.reads;
  return true;
}

void Reader::OnRecord(Lookup& lookup, Deadline& deadline) {
  const proto::RecordHeader& header = lookup.header();
  if (header.key_size != lookup.key.size() || header.key() != lookup.key ||
      header.value_size > lookup.value_room) {
    return GoToIndex(lookup);
  }
  const std::span<char> value = lookup.value.Resize(header.value_size);
  if (value.size() < header.value_size) {
    lookup.state = State::kAskServer;  // Only it can say for sure that the buffer is too short.
    return;
  }
  const uint64_t offset = lookup.entry.offset();
  const uint64_t value_hash =
      lookup.value_unread ? ReadAndHash(offset + sizeof(header) + header.key_size, value, deadline)
                          : proto::HashValue({value.data(), value.size()}, geometry_.seal_seed);
  const uint64_t seal =
      proto::Seal(proto::HashHead(header, offset, geometry_.seal_seed), value_hash);
  if (header.seal != seal) return GoToIndex(lookup);
  lookup.state = State::kHit;
}

// Hashes each part while it is still in the CPU's cache.
uint64_t Reader::ReadAndHash(uint64_t offset, std::span<char> value, Deadline& deadline) {
  Hasher hasher(geometry_.seal_seed);
  for (size_t from = 0; from < value.size(); from += kHashPartBytes) {
    const RemoteRead read{
        .offset = offset + from,
        .tail = value.subspan(from, std::min(kHashPartBytes, value.size() - from))};
    connection_.channel().Read({&read, 1}, deadline);
    hasher.Add({read.tail.data(), read.tail.size()});
  }
  return hasher.Result();
}

void Reader::OnBucket(Lookup& lookup) {
  const auto& bucket = *reinterpret_cast<const proto::Bucket*>(lookup.landing.data());
  for (const proto::Entry entry : bucket.entries) {
    if (!entry.MayBe(lookup.hash)) continue;
    lookup.entry = entry;
    lookup.from_index = true;
    lookup.state = State::kReadRecord;
    return;
  }
  if ((bucket.marks & proto::Bucket::kOverflowed) != 0) {
    lookup.bucket = geometry_.NextBucket(lookup.bucket);
  } else {
    lookup.state =
        (bucket.marks & proto::Bucket::kAskServer) != 0 ? State::kAskServer : State::kMiss;
  }
}

void Reader::Conclude(Lookup& lookup, Instant now) {
  counters_.reads += lookup.reads;
  if (lookup.warm) {
    ++counters_.warm_gets;
    counters_.warm_reads += lookup.reads;
  }
  const Trust& trust = connection_.trust();
  if (!trust.HoldsAt(now)) {
    lookup.state = State::kAskServer;
  } else if (lookup.state == State::kMiss) {
    ++connection_.unreported().one_sided_misses;
    connection_.renewals().OnMiss(lookup.hash, trust.LikelyServerTime(now));
    if (lookup.warm) addresses_.Remember(lookup.hash, {});
  } else if (lookup.state == State::kHit) {
    const proto::RecordHeader& header = lookup.header();
    if (trust.LatestServerTime(now) >= header.expiry()) {
      lookup.state = State::kAskServer;
      return;
    }
    ++connection_.unreported().one_sided_hits;
    if (lookup.from_index) addresses_.Remember(lookup.hash, lookup.entry);
    connection_.renewals().OnRead({lookup.hash, header.version}, header.lease,
                                  trust.LikelyServerTime(now));
  }
}

}  // namespace leasekv::client
