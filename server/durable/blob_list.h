#pragma once

#include <cstdint>
#include <functional>
#include <set>
#include <string>
#include <vector>

namespace rocksdb {
class DB;
struct BlobMetaData;
}  // namespace rocksdb

namespace leasekv::server {

// The keys in one of RocksDB's blob files, up to the first malformed record. RocksDB has no call
// that lists them. `read` gives fewer bytes than it was asked for if it fails.
std::vector<std::string> KeysInBlobFile(
    uint64_t file_bytes, const std::function<std::string(uint64_t offset, size_t bytes)>& read);

// The keys that still refer to some blob files. The list only chooses what compaction moves, so a
// wrong one loses nothing.
class BlobList {
 public:
  // What cannot be read is left out.
  void AddFile(rocksdb::DB& db, const rocksdb::BlobMetaData& file);

  bool Has(std::string_view key) const { return keys_.contains(key); }
  bool HasKeyBetween(std::string_view first, std::string_view last) const;

 private:
  std::set<std::string, std::less<>> keys_;
};

}  // namespace leasekv::server
