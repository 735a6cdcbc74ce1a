#include "client/cache/value_cache.h"

#include <sys/eventfd.h>

#include <cmath>

#include "common/units.h"

namespace leasekv::client {
namespace {

// How the memory is divided. The values have what is left.
size_t TableBytes(size_t bytes) { return bytes / 16; }
size_t DoorkeeperBytes(size_t bytes) { return bytes / 32; }
size_t OfferBytes(size_t bytes) { return bytes / 32 + CachedValue::Charge(0); }
size_t ValueBytes(size_t bytes) {
  return bytes - TableBytes(bytes) - DoorkeeperBytes(bytes) - OfferBytes(bytes);
}

constexpr uint32_t kMaxCredit = 3;

}  // namespace

Status ValueCache::CheckOptions(const LocalCacheOptions& options) {
  if (options.bytes >= 64 * kKiB && options.bytes <= 1024 * kGiB) return {};
  return Error(Code::kInvalidArgument, "a local cache takes 64KiB to 1TiB, not ",
               FormatSize(options.bytes));
}

Result<std::unique_ptr<ValueCache>> ValueCache::Create(const LocalCacheOptions& options,
                                                       Clock& clock) {
  LEASEKV_RETURN_IF_ERROR(CheckOptions(options));
  LEASEKV_ASSIGN_OR_RETURN(Mapping table, Mapping::Private(TableBytes(options.bytes)));
  LEASEKV_ASSIGN_OR_RETURN(Mapping door, Mapping::Private(DoorkeeperBytes(options.bytes)));
  Fd bell(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!bell.valid()) return SystemError("create an event descriptor");
  return std::unique_ptr<ValueCache>(
      new ValueCache(options, clock, std::move(table), std::move(door), std::move(bell)));
}

ValueCache::ValueCache(const LocalCacheOptions& options, Clock& clock, Mapping table, Mapping door,
                       Fd bell)
    : options_(options),
      clock_(clock),
      table_(std::move(table)),
      doorkeeper_(std::move(door)),
      bell_(std::move(bell)) {}

void ValueCache::Consider(std::string_view key, std::string_view value, const RecordInfo& info,
                          uint32_t stride) {
  const size_t charge = CachedValue::Charge(key.size() + value.size());
  if (!open_.load(std::memory_order_relaxed) || charge > OfferBytes(options_.bytes)) return;
  const Instant now = clock_.Now();
  std::optional<Doorkeeper::Evidence> evidence =
      doorkeeper_.OnRead(HashKey(key), info.version, stride * longest_gap_.load(), now);
  if (!evidence && on_demand()) evidence = {1, now};
  if (!evidence) return;
  CachedValue::Owned cached = CachedValue::Create(key, value, info);
  // Two reads may both be sampled by chance, so only the later ones are scaled up by the stride.
  const uint32_t chance_reads = std::min(evidence->reads, 2U);
  cached->reads.store(chance_reads + (evidence->reads - chance_reads) * stride,
                      std::memory_order_relaxed);
  cached->first_read = evidence->first_read;

  const std::lock_guard lock(offers_mutex_);
  if (offered_bytes_ + charge > OfferBytes(options_.bytes)) return;
  offered_bytes_ += charge;
  offers_.push_back(std::move(cached));
  if (std::exchange(ring_on_offer_, false)) Ring();
}

std::vector<CachedValue::Owned> ValueCache::TakeOffers() {
  const std::lock_guard lock(offers_mutex_);
  offered_bytes_ = 0;
  ring_on_offer_ = false;
  return std::exchange(offers_, {});
}

bool ValueCache::RingOnOffer() {
  const std::lock_guard lock(offers_mutex_);
  return ring_on_offer_ = offers_.empty();
}

void ValueCache::Ring() const { eventfd_write(bell_.get(), 1); }

void ValueCache::Open(uint64_t hash_seed) {
  hash_seed_ = hash_seed;
  open_ = true;
}

void ValueCache::Close() {
  open_ = false;
  trusted_until_ = Instant::min();
  table_.Clear();
  TakeOffers();
}

void ValueCache::Add(CachedValue::Owned value, Instant now,
                     const std::function<void(CachedValue&)>& evict) {
  if (CachedValue* neighbour = table_.InTheWayOf(value->hash)) evict(*neighbour);
  while (table_.bytes() + value->charge() > ValueBytes(options_.bytes)) evict(NextVictim(now));
  value->credit = 1;
  value->last_used = now;
  value->reads_when_swept = value->reads;
  table_.Insert(std::move(value));
}

// CLOCK with a small count: reads earn credit, and each pass of the hand takes one away.
CachedValue& ValueCache::NextVictim(Instant now) {
  for (size_t steps = 1;; ++steps) {
    hand_ = (hand_ + 1) % table_.slot_count();
    CachedValue* value = table_.At(hand_);
    if (value == nullptr) continue;
    const uint32_t reads = value->reads;
    const uint32_t earned =
        std::min(reads - std::exchange(value->reads_when_swept, reads), kMaxCredit);
    // The steps are bounded, since readers on other threads could keep every value in credit.
    if (value->credit + earned > 0 && steps <= (kMaxCredit + 1) * table_.slot_count()) {
      value->credit = std::min(value->credit + earned - 1, kMaxCredit);
      continue;
    }
    // An unread value survives about two turns of the hand, so a new key is worth caching only if
    // its reads are under half a turn apart. That time is averaged over an eighth of a turn.
    const double share = static_cast<double>(steps) / static_cast<double>(table_.slot_count());
    const double turn_s = Seconds(now - std::exchange(hand_moved_at_, now)) / share;
    const double weight = std::min(8 * share, 1.0);
    const double gap_s = (1 - weight) * Seconds(longest_gap_) + weight * turn_s / 2;
    longest_gap_ = Duration(std::llround(std::min(gap_s, Seconds(kIdleLimit)) * 1e9));
    return *value;
  }
}

}  // namespace leasekv::client
