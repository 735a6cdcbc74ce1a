#include "server/state/state_keeper.h"

#include <glog/logging.h>
#include <sys/mman.h>

#include "common/files.h"
#include "common/huge_pages.h"
#include "server/cache_list.h"
#include "server/cluster/node.h"
#include "server/engine/former_region.h"
#include "server/state/memory_checksum.h"
#include "server/trust_marker.h"

namespace leasekv::server {
namespace {

template <typename... Parts>
Status Unusable(const Parts&... parts) {
  return Error(Code::kUnavailable, parts...);
}

Status Removed() { return Unusable("etcd no longer has it as a member, so its shards have moved"); }

Result<std::string> BootId() {
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile("/proc/sys/kernel/random/boot_id"));
  return std::string(Trim(text));
}

void PunchHole(std::span<char> bytes) { madvise(bytes.data(), bytes.size(), MADV_REMOVE); }

}  // namespace

StateKeeper::StateKeeper(StateDirectory directory, ServerOptions options, Place place, Clock& clock)
    : directory_(std::move(directory)),
      options_(std::move(options)),
      layout_(Layout::For(options_.memory_bytes, options_.threads)),
      place_(std::move(place)),
      clock_(clock),
      fingerprint_(FingerprintWith(options_.tokens)) {}

StateKeeper::~StateKeeper() {
  reserver_ = {};
  if (is_unsaved_) directory_.RemoveMemory();
}

// A disk cache leaves its marks in the index.
uint64_t StateKeeper::FingerprintWith(const Tokens& tokens) const {
  uint64_t hash = Engine::Fingerprint(layout_, options_.engine.lease);
  hash = Hash(StrCat(options_.disk_cache.has_value(), " ", tokens.users.size()), hash);
  for (const std::vector<std::string>* list : {&tokens.users, &tokens.admins}) {
    for (const std::string& token : *list) hash = Hash(token, hash);
  }
  return hash;
}

void StateKeeper::NoteTokens(const Tokens& tokens) {
  if (FingerprintWith(tokens) != fingerprint_) fingerprint_ = 0;
}

Status StateKeeper::Start(SharedMemory& region, std::optional<Engine>& engine) {
  const uint64_t bytes = layout_.mapped_bytes();
  LEASEKV_RETURN_IF_ERROR(directory_.CheckRoomFor(bytes));
  LOG_IF(WARNING, !directory_.is_in_memory())
      << "--state_dir is not in memory, so the disk will be written all the time, and RDMA may not "
         "work; name a folder on a tmpfs, such as /dev/shm/leasekv";
  Result<SharedMemory> memory = directory_.OpenMemory();
  Result<SavedState> state = ReadFormer(memory);
  Status why_cold = state.status();
  if (why_cold.ok()) {
    // If etcd cannot be reached, the start fails, and the next one finds the state as it was.
    LEASEKV_ASSIGN_OR_RETURN(const bool has_keys, StillHasItsKeys(*state));
    if (!has_keys) why_cold = Removed();
  }
  if (why_cold.ok() && ChecksumOf(*memory) != state->memory_checksum)
    why_cold = Unusable("its memory has been changed or damaged since it stopped");

  LEASEKV_RETURN_IF_ERROR(directory_.RemoveState());
  is_unsaved_ = true;
  is_in_place_ =
      why_cold.ok() && state->fingerprint == fingerprint_ && !state->engine.internals.empty();
  if (is_in_place_) {
    region = std::move(*memory);
    engine.emplace(region.mapping.data(), Contents::kSaved, layout_, state->engine, options_.engine,
                   clock_);
  } else if (why_cold.ok()) {
    why_cold = MoveRecords(*state, *memory, region, engine);
  }
  if (!is_in_place_ && memory.ok()) Release(*memory);

  // All that may have taken long.
  if (why_cold.ok()) why_cold = CheckDowntime(*state);
  if (why_cold.ok()) {
    if (const Result<bool> has_keys = StillHasItsKeys(*state); has_keys.ok() && !*has_keys)
      why_cold = Removed();
  }
  if (why_cold.ok()) {
    state->engine = {};
    former_ = std::move(*state);
  } else {
    LOG(WARNING) << "starting cold: " << why_cold.message();
    engine.reset();
    if (region.file.valid()) Release(region);
    is_in_place_ = false;
    LEASEKV_ASSIGN_OR_RETURN(region, directory_.ReplaceMemory(bytes));
  }
  reserver_ = std::jthread([this, bytes](const std::stop_token& stop) {
    const Status reserved = directory_.ReserveRoom(bytes, stop);
    LOG_IF(ERROR, !reserved.ok()) << reserved.message()
                                  << "; free some room there, or the server may crash";
  });
  return {};
}

// Makes every check that needs neither etcd nor a look at the memory.
Result<SavedState> StateKeeper::ReadFormer(const Result<SharedMemory>& memory) const {
  const Result<std::string> bytes = directory_.ReadState();
  if (bytes.status().IsNotFound()) {
    return Unusable(memory.status().IsNotFound() ? "no server has left its state in --state_dir"
                                                 : "the last server did not stop cleanly");
  }
  LEASEKV_RETURN_IF_ERROR(bytes.status());
  LEASEKV_ASSIGN_OR_RETURN(SavedState state, DecodeState(*bytes));
  if (!memory.ok() && !memory.status().IsNotFound()) return memory.status();
  if (!memory.ok() || memory->mapping.size() != state.memory_bytes)
    return Unusable("its memory file is missing, or has another size");
  LEASEKV_RETURN_IF_ERROR(CheckPlace(state));
  LEASEKV_RETURN_IF_ERROR(CheckDowntime(state));
  LEASEKV_RETURN_IF_ERROR(ConfirmList(state.list, options_.tokens));
  return state;
}

Result<bool> StateKeeper::StillHasItsKeys(const SavedState& state) const {
  return state.member ? Node::IsStillMember(*options_.cluster, *state.member) : true;
}

Status StateKeeper::CheckPlace(const SavedState& state) const {
  LEASEKV_ASSIGN_OR_RETURN(const std::string boot_id, BootId());
  if (state.boot_id != boot_id)
    return Unusable("the state is from another host, or from before a reboot");
  if (state.address != place_.endpoint.ToString())
    return Unusable("the state is that of a server at ", Escape(state.address));
  const auto role = [](std::string_view cluster, std::string_view address) {
    return address.empty() ? "a server outside any cluster"
                           : StrCat(Escape(address), " in the cluster ", Quote(cluster));
  };
  const std::string former_role =
      state.member ? role(state.member->cluster, state.member->address) : role("", "");
  if (former_role !=
      role(options_.cluster ? options_.cluster->address.name : "", place_.member_address))
    return Unusable("the state is that of ", former_role);
  const std::optional<Instant> last =
      RunMarker(MarkerFile::kFolder, place_.endpoint, state.ports).LastMark();
  if (last == state.run_mark) return {};
  if (last > state.run_mark) return Unusable("another server has run at this address since");
  return Unusable(MarkerFile::kFolder,
                  " no longer shows whether another server has run at this "
                  "address since; in a container, mount the host's");
}

Status StateKeeper::CheckDowntime(const SavedState& state) const {
  const Instant now = clock_.Now();
  if (now < state.last_served) return Unusable("the host's clock has gone back");
  if (now - state.last_served > options_.state->max_downtime) {
    return Unusable(
        "it has been down for ", FormatDuration(now - state.last_served),
        ", which is over --max_downtime=", FormatDuration(options_.state->max_downtime));
  }
  if (proto::ServerTime(now - state.engine.time_zero) >= state.flush_at)
    return Unusable("the time of a delayed flush_all has come");
  return {};
}

Status StateKeeper::MoveRecords(const SavedState& state, SharedMemory& from, SharedMemory& region,
                                std::optional<Engine>& engine) const {
  FormerRegion former(from.mapping.bytes(), state.engine.geometry, PunchHole);
  const uint64_t made_ahead = 64 * kMiB + layout_.partitions * 12 * kMiB;  // By the pager.
  const uint64_t needed = std::min(
      layout_.mapped_bytes(), layout_.ArenaOffset(0) + made_ahead + former.most_bytes_doubled());
  if (directory_.FreeBytes() < needed) {
    return Unusable("moving the records to memory with other settings needs ", FormatSize(needed),
                    " free in --state_dir");
  }
  LOG(INFO) << "moving the records to new memory, since the settings or the release have changed";
  LEASEKV_ASSIGN_OR_RETURN(region, directory_.ReplaceMemory(layout_.mapped_bytes()));
  engine.emplace(region.mapping.data(), Contents::kZeros, layout_, state.engine, options_.engine,
                 clock_);
  HugePager pager(region);
  pager.Follow();
  pager.Expect(region.mapping.bytes().first(layout_.ArenaOffset(0)));
  const uint64_t left_out =
      engine->MoveIn(former, state.engine.chains, std::bind_front(&HugePager::Expect, &pager));
  LOG_IF(WARNING, left_out > 0) << "the " << left_out << " least valuable records do not fit";
  return {};
}

// An idle client may keep the file mapped for ever, so it is emptied. A client that still trusted
// it would take that for misses.
void StateKeeper::Release(const SharedMemory& former) const {
  const TrustMarker marker(MarkerFile::kFolder, place_.endpoint.port(), directory_.path());
  clock_.SleepFor(std::min(marker.FormerTrustLeft(), options_.engine.trust_term));
  PunchHole(former.mapping.bytes());
}

Status StateKeeper::Save(SavedState state, const SharedMemory& region) {
  reserver_ = {};
  LEASEKV_ASSIGN_OR_RETURN(state.boot_id, BootId());
  state.address = place_.endpoint.ToString();
  state.ports = place_.ports;
  state.run_mark = RunMarker(MarkerFile::kFolder, place_.endpoint, place_.ports).Mark();
  state.memory_bytes = region.mapping.size();
  state.memory_checksum = ChecksumOf(region);
  state.fingerprint = fingerprint_;
  LEASEKV_RETURN_IF_ERROR(directory_.WriteState(EncodeState(state)));
  is_unsaved_ = false;
  return {};
}

}  // namespace leasekv::server
