// How an Engine leaves its records to the next one on its host, and takes them from the last.

#include <ranges>

#include "server/engine/engine.h"
#include "server/engine/selection.h"

namespace leasekv::server {
namespace {

// Buckets and records are met at random, so they are fetched this many records ahead.
constexpr size_t kLookAhead = 16;
constexpr size_t kExpectedBytes = 256 * kKiB;

}  // namespace

Engine::Engine(char* region, Contents contents, const Layout& layout, const EngineState& former,
               const EngineOptions& options, Clock& clock)
    : Engine(region, contents, layout, {former.geometry.hash_seed, former.geometry.seal_seed},
             options, clock, former.time_zero) {
  made_at_ = Now();
  former_leases_end_ = former.silent_until;
  silent_until_ = std::max(former_leases_end_, made_at_ + trust_term_);
  for (const auto& partition : partitions_)
    partition->versions = VersionClock(former.version_origin);
  if (contents == Contents::kZeros) return;
  Archive archive = Archive::Reading(former.internals);
  std::vector<uint64_t> parked;
  Persist(archive, parked);
  chains_.Restore(former.chains, parked);
}

// The build gives a hash of the source files that define the internals, so no change is forgotten.
uint64_t Engine::Fingerprint(const Layout& layout, const LeaseOptions& options) {
  return Hash(StrCat(LEASEKV_INTERNALS_HASH, " ", layout.partitions, " ", layout.buckets, " ",
                     layout.arena_bytes, " ", static_cast<int>(options.policy), " ",
                     std::bit_cast<uint64_t>(options.target_share.value_or(0)), " ",
                     options.fixed_term.value_or(0ns).count()),
              /*seed=*/0);
}

void Engine::Persist(Archive& archive, std::vector<uint64_t>& parked) {
  archive(parked);
  for (const auto& partition : partitions_) archive(partition->store, *partition->policy);
}

EngineState Engine::Save() {
  const ServerTime now = Now();
  EngineState state{.geometry = geometry_, .time_zero = time_zero_, .chains = chains_.AllPairs()};
  ServerTime read_leases_end;
  bool has_pins = false;
  for (const auto& partition : partitions_) {
    state.version_origin = std::max(state.version_origin, partition->versions.OriginAfter(now));
    read_leases_end = std::max(read_leases_end, partition->read_leases_end);
    has_pins |= partition->store.pinned_bytes() > 0;
  }
  // A local cache serves nothing once its trust has ended, however long its leases are.
  state.silent_until = std::max(silent_until_, std::min(read_leases_end, now + trust_term_));
  if (has_pins) return state;
  Archive archive = Archive::Writing(state.internals);
  std::vector<uint64_t> parked = chains_.AllParked();
  Persist(archive, parked);
  return state;
}

// The records are copied in the order of their addresses, so that the former memory can be released
// on the way. The policies then get them in the order of their ages.
uint64_t Engine::MoveIn(FormerRegion& former, std::span<const Chains::Pair> chains,
                        const MemoryBacking::BeforeUpload& expect) {
  const ServerTime now = Now();
  Selection selection(former, chains, layout_, geometry_, now);
  std::vector<std::vector<Block>> by_age(partitions_.size() * Selection::kAges);
  std::vector<Block> expected_until(partitions_.size());
  uint64_t left_out = 0;

  std::vector<std::pair<uint64_t, uint64_t>> batch;  // Offsets and hashes.
  const auto copy_batch = [&] {
    for (const auto& [offset, hash] : batch) {
      former.ReleaseBefore(offset);
      const proto::RecordHeader& record = former.HeaderAt(offset);
      const size_t number = Spread(hash, partitions_.size());
      const Block copy = partitions_[number]->store.Restore(record, offset, hash);
      if (copy == kNoBlock) {
        ++left_out;
        continue;
      }
      by_age[number * Selection::kAges + selection.AgeOf(record.lease)].push_back(copy);
      if (!expect || copy < expected_until[number]) continue;
      expect({partitions_[number]->records.key_data(copy), kExpectedBytes});
      expected_until[number] = copy + kExpectedBytes / kGranuleBytes;
    }
    batch.clear();
  };
  former.ForEach([&](const proto::RecordHeader& record, uint64_t offset) {
    if (record.expiry() <= now) return;
    const uint64_t hash = geometry_.HashKey(record.key());
    if (!selection.Takes(record, hash)) return void(++left_out);
    PartitionOf(hash).store.PrefetchBucket(hash);
    batch.emplace_back(offset, hash);
    if (batch.size() == kLookAhead) copy_batch();
  });
  copy_batch();

  for (size_t number = 0; number < partitions_.size(); ++number) {
    Partition& partition = *partitions_[number];
    const auto ages = std::span(by_age).subspan(number * Selection::kAges, Selection::kAges);
    for (const std::vector<Block>& records : std::views::reverse(ages)) {
      for (size_t i = 0; i < records.size(); ++i) {
        const Block next = records[std::min(i + kLookAhead, records.size() - 1)];
        leasekv::Prefetch<Intent::kWrite>(BytesOf(partition.records.header(next)));
        const uint64_t hash = geometry_.HashKey(partition.records.header(records[i]).key());
        partition.policy->OnRestore(records[i], hash, now);
      }
    }
    partition.policy->Advance(partition.AdvanceTo(now));
  }

  std::vector<Chains::Pair> kept;
  std::ranges::copy_if(chains, std::back_inserter(kept), [this](const Chains::Pair& pair) {
    return PartitionOf(pair.hash).store.FindHash(pair.hash) != kNoBlock;
  });
  chains_.Restore(kept, /*parked=*/{});
  return left_out;
}

}  // namespace leasekv::server
