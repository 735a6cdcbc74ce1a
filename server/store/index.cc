#include "server/store/index.h"

namespace leasekv::server {
namespace {

// The upper half of a bucket's marks counts the entries that overflowed past it. Readers check only
// the kOverflowed bit, since a count torn between 255 and 256 could read as zero.
void CountPassing(proto::Bucket& bucket, int64_t change) {
  const uint64_t counted = (bucket.marks & ~proto::Bucket::kOverflowed) + (change << 32);
  PublishWord(bucket.marks, counted | (counted >> 32 != 0 ? proto::Bucket::kOverflowed : 0));
}

}  // namespace

const proto::Entry* Index::Insert(uint64_t hash, proto::Entry entry) {
  for (uint64_t number = geometry_.HomeBucket(hash);; number = geometry_.NextBucket(number)) {
    for (proto::Entry& slot : buckets_[number].entries) {
      if (!slot.empty()) continue;
      PublishWord(slot, entry);
      return &slot;
    }
    CountPassing(buckets_[number], +1);
  }
}

void Index::Erase(uint64_t hash, proto::Entry* slot) {
  PublishWord(*slot, proto::Entry());
  const uint64_t found_in = BucketOf(slot);
  for (uint64_t number = geometry_.HomeBucket(hash); number != found_in;
       number = geometry_.NextBucket(number)) {
    CountPassing(buckets_[number], -1);
  }
}

}  // namespace leasekv::server
