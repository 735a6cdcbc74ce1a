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

// Lists the keys in one of RocksDB's blob files, up to the first malformed record. RocksDB has no
// call for this. `read` reports a failure by returning fewer bytes than were asked for.
std::vector<std::string> KeysInBlobFile(
    uint64_t file_bytes, const std::function<std::string(uint64_t offset, size_t bytes)>& read);

// The keys that still refer to a chosen set of blob files. The list only selects which blobs a
// compaction moves, so a wrong list loses no data.
class BlobList {
 public:
  // Skips whatever cannot be read.
  void AddFile(rocksdb::DB& db, const rocksdb::BlobMetaData& file);

  bool Has(std::string_view key) const { return keys_.contains(key); }
  bool HasKeyBetween(std::string_view first, std::string_view last) const;

 private:
  std::set<std::string, std::less<>> keys_;
};

}  // namespace leasekv::server
