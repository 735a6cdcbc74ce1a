#include "server/lease/ghosts.h"

#include <algorithm>

#include "common/hash.h"

namespace leasekv::server {
namespace {

constexpr int kOriginShift = 10;
constexpr int kFingerprintShift = 12;

// In one turnover, as many records are evicted as the cache holds. A key is remembered for 1.5
// turnovers, or for 0.6 if it was a filled record whose lease had lapsed.
constexpr uint32_t kEpochsPerTurnover = 64;
constexpr std::array<uint32_t, 4> kEpochsOfLife = {96, 38, 96, 96};

// Records per bucket. With 8, a bucket's 16 entries seldom overflow in 1.5 turnovers.
constexpr uint64_t kFirstPerBucket = 8;
constexpr uint64_t kMostPerBucket = 11;

// The raw hash already picks the partition and the index bucket, so its bits are mixed again.
uint64_t Remix(uint64_t key_hash) { return (key_hash ^ key_hash >> 29) * 0x9e3779b97f4a7c15; }

}  // namespace

uint32_t Ghosts::FingerprintOf(uint64_t key_hash) {
  return std::max(1U, static_cast<uint32_t>(Remix(key_hash)) >> kFingerprintShift);
}

Ghosts::Bucket& Ghosts::BucketOf(uint64_t key_hash) {
  return buckets_[Spread(Remix(key_hash), buckets_.size())];
}

void Ghosts::Add(uint64_t key_hash, Origin origin, uint64_t records) {
  while (left_in_epoch_ <= 0) StartEpoch(records);
  left_in_epoch_ -= kEpochsPerTurnover;
  const auto queue = static_cast<uint32_t>(origin);
  ++evictions_[queue];
  Bucket& bucket = BucketOf(key_hash);
  const Bucket before = bucket;
  std::copy_n(before.entries.begin(), before.entries.size() - 1, bucket.entries.begin() + 1);
  bucket.entries[0] = FingerprintOf(key_hash) << kFingerprintShift | queue << kOriginShift | epoch_;
}

std::optional<Ghosts::Ghost> Ghosts::Take(uint64_t key_hash) {
  if (buckets_.empty()) return {};
  const uint32_t fingerprint = FingerprintOf(key_hash);
  // A key occurs at most once. With no branch, the compiler can compare all entries in parallel.
  uint32_t found = 0;
  for (uint32_t& entry : BucketOf(key_hash).entries) {
    const uint32_t match = entry >> kFingerprintShift == fingerprint ? entry : 0;
    found |= match;
    entry ^= match;
  }
  const uint32_t epoch = found % kEpochs;
  const uint32_t queue = found >> kOriginShift & 3;
  if (!IsAlive(found)) return {};
  const uint64_t since = evictions_[queue] - evictions_before_[epoch % kEpochsKept][queue];
  return Ghost{static_cast<Origin>(queue),
               static_cast<double>(since) / static_cast<double>(std::max<uint64_t>(records_, 1))};
}

std::optional<Ghosts::Origin> Ghosts::Find(uint64_t key_hash) {
  if (buckets_.empty()) return {};
  const uint32_t fingerprint = FingerprintOf(key_hash);
  uint32_t found = 0;
  for (const uint32_t entry : BucketOf(key_hash).entries)
    found |= entry >> kFingerprintShift == fingerprint ? entry : 0;
  if (!IsAlive(found)) return {};
  return static_cast<Origin>(found >> kOriginShift & 3);
}

bool Ghosts::IsAlive(uint32_t entry) const {
  return entry != 0 && (epoch_ - entry) % kEpochs < kEpochsOfLife[entry >> kOriginShift & 3];
}

void Ghosts::StartEpoch(uint64_t records) {
  records_ = records;
  left_in_epoch_ += std::max<int64_t>(static_cast<int64_t>(records), 1);
  epoch_ = (epoch_ + 1) % kEpochs;
  evictions_before_[epoch_ % kEpochsKept] = evictions_;
  // Resizing forgets every key, which costs a few misses. It happens only if records shrink a lot.
  if (records >= buckets_.size() * kMostPerBucket) {
    buckets_ = std::vector<Bucket>(records / kFirstPerBucket + 1);
  }
}

}  // namespace leasekv::server
