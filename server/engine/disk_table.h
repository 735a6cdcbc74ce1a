#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "server/engine/disk.h"
#include "server/engine/image.h"
#include "server/lease/mailbox.h"

namespace leasekv::server {

// Work that the disk is doing. It goes on even if all who wait for it leave.
struct DiskJob {
  void AddWaiter(const std::shared_ptr<Mailbox>& waiter) {
    if (waiter && (waiters.empty() || waiters.back() != waiter)) waiters.push_back(waiter);
  }

  void Finish(Status outcome) {
    Settle(std::move(outcome));
    WakeWaiters();
  }
  void Settle(Status outcome) {
    status = std::move(outcome);
    done.store(true, std::memory_order_release);
  }
  void WakeWaiters() const {
    for (const auto& waiter : waiters) waiter->Wake();
  }

  bool is_load = false;
  ByteBudget::Share share;
  std::vector<std::shared_ptr<Mailbox>> waiters;  // Added under the key's lock, until it is done.

  std::atomic<bool> done = false;  // Then the rest may be read, with no lock.
  Status status;
  proto::Entry entry;
  Disk::Page page;
};

// One key that the disk is busy with. A null image means that the key is absent.
struct KeyOnDisk {
  Key key() const { return {name, hash}; }

  std::string name;
  uint64_t hash = 0;

  // What the disk holds, if that is known. It waits here for commands that asked for it, since
  // the store may have no room for it, or evict it before their turn.
  std::optional<std::shared_ptr<Image>> stored;
  ServerTime stored_since;

  // While writes are under way: the last of them, and what it will leave.
  std::shared_ptr<DiskJob> last_commit;
  std::shared_ptr<Image> staged;

  std::shared_ptr<DiskJob> load;  // A write disowns it, and its result is then dropped.
  uint64_t awaited_bytes = 0;     // The size of a value that was read, and found no memory.
  bool wanted_in_memory = false;  // By a command that waits for the load.
};

// A partition's keys that a job or a command still refers to. Calls must not overlap.
class DiskTable {
 public:
  using Ref = std::shared_ptr<KeyOnDisk>;

  Ref Find(const Key& key) const {
    const auto [first, last] = keys_.equal_range(key.hash);
    for (auto held = first; held != last; ++held) {
      if (held->second->name == key.bytes) return held->second;
    }
    return nullptr;
  }

  Ref Insert(const Key& key) {
    Ref made = std::make_shared<KeyOnDisk>(KeyOnDisk{std::string(key.bytes), key.hash});
    keys_.emplace(key.hash, made);
    return made;
  }

  void Release(Ref& ref) {
    const Ref held = std::move(ref);
    if (held.use_count() != 2) return;
    auto own = keys_.equal_range(held->hash).first;
    while (own->second != held) ++own;
    keys_.erase(own);
  }

  bool IsBeingWritten(uint64_t hash) const {
    const auto [first, last] = keys_.equal_range(hash);
    return std::any_of(first, last, [](const auto& held) { return held.second->last_commit; });
  }

  // For when the disk has been emptied.
  void ForgetAll() {
    for (const auto& [hash, held] : keys_) {
      held->stored.reset();
      held->load.reset();
    }
  }

  // Frees what abandoned commands have left, and what a stopped client's would hold for ever.
  void Sweep(ServerTime now) {
    constexpr Duration kKeepFor = 1s;
    std::erase_if(keys_, [](const auto& held) { return held.second.use_count() == 1; });
    for (const auto& [hash, held] : keys_) {
      if (now - held->stored_since > kKeepFor) held->stored.reset();
    }
  }

 private:
  std::unordered_multimap<uint64_t, Ref> keys_;
};

}  // namespace leasekv::server
