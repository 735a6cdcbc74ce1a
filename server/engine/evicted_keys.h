#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "common/cluster/shard_map.h"
#include "common/intrusive_list.h"
#include "server/engine/disk_table.h"

namespace leasekv::server {

// A partition's keys whose values are in the disk cache. An entry is always its key's current
// record, whether or not the store has that too. Calls must not overlap.
class EvictedKeys {
 public:
  struct Entry : ListNode {
    proto::RecordHeader header{};  // With neither the key nor the value after it.
    std::string key;
    uint64_t hash = 0;
    uint64_t position = 0;
    uint64_t value_hash = 0;
    uint64_t parent_hash = 0;
    uint64_t serial = 0;
    std::shared_ptr<DiskJob> load;
  };

  size_t size() const { return entries_.size(); }
  uint64_t value_bytes() const { return value_bytes_; }

  Entry* Find(const Key& key);
  // Replaces any entry with that hash. The position must be past all others.
  Entry& Add(const Key& key, const proto::RecordHeader& record, uint64_t position);
  void Erase(uint64_t hash);

  // Drops the oldest until none lies before `position`, and they take no more heap than that.
  void Trim(uint64_t position, uint64_t heap_bytes);
  void DropShard(size_t shard);

  // For these two, an `end` of zero is past the last hash.
  void EraseHashes(uint64_t first, uint64_t end, proto::Databases databases);
  template <typename Visit>
  void ForEachIn(uint64_t first, uint64_t end, Visit visit) const {
    for (auto next = entries_.lower_bound(first); IsBefore(next, end); ++next) {
      if (!IsDropped(next->second)) visit(next->second);
    }
  }

 private:
  using Map = std::map<uint64_t, Entry>;  // In order of hash, as the index is.

  bool IsBefore(Map::const_iterator entry, uint64_t end) const {
    return entry != entries_.end() && (end == 0 || entry->first < end);
  }
  bool IsDropped(const Entry& entry) const {
    return !dropped_before_.empty() && entry.serial < dropped_before_[cluster::ShardOf(entry.key)];
  }
  Map::iterator EraseAt(Map::iterator entry);

  IntrusiveList<Entry> oldest_first_;
  Map entries_;
  std::vector<uint64_t> dropped_before_;  // A serial for each shard, once one has been dropped.
  uint64_t next_serial_ = 0;
  uint64_t heap_bytes_ = 0;
  uint64_t value_bytes_ = 0;
};

}  // namespace leasekv::server
