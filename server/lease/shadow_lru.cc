#include "server/lease/shadow_lru.h"

#include "common/hash.h"

namespace leasekv::server {

bool ShadowLru::Touch(uint64_t key_hash, uint64_t bytes, bool written, proto::ServerTime now) {
  if (!Erase(key_hash, bytes)) return false;
  const Sample sample{key_hash, std::max(bytes, least_weight_), now, written};
  places_[key_hash] = order_.insert(order_.end(), sample);
  bytes_[written ? 1 : 0] += sample.weight;
  while (bytes_[0] + bytes_[1] > capacity_bytes_) {
    horizon_ = order_.front().last_use;
    Drop(order_.begin());
  }
  return true;
}

bool ShadowLru::Erase(uint64_t key_hash, uint64_t bytes) {
  // The hash's top bits have chosen the partition, so they are mixed with the rest first.
  if (Spread(key_hash * 0xd6e8feb86659fd93, least_weight_) >= bytes) return false;
  if (const auto place = places_.find(key_hash); place != places_.end()) Drop(place->second);
  return true;
}

void ShadowLru::Clear() {
  while (!order_.empty()) Drop(order_.begin());
}

void ShadowLru::Persist(Archive& archive) {
  std::vector<Sample> samples(order_.begin(), order_.end());
  archive(samples, bytes_, horizon_);
  if (!archive.is_reading()) return;
  for (const Sample& sample : samples)
    places_[sample.key_hash] = order_.insert(order_.end(), sample);
}

void ShadowLru::Drop(std::list<Sample>::iterator sample) {
  bytes_[sample->written ? 1 : 0] -= sample->weight;
  places_.erase(sample->key_hash);
  order_.erase(sample);
}

}  // namespace leasekv::server
