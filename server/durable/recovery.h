#pragma once

#include <rocksdb/db.h>
#include <rocksdb/wal_filter.h>

#include <filesystem>
#include <optional>

#include "server/durable/stored_format.h"

namespace leasekv::server {

// The number in the name of a manifest. Other files have none.
std::optional<uint64_t> ManifestNumber(const std::filesystem::path& path);

// Opens a database after a crash or a power cut. It must outlive what it opens.
//
// RocksDB numbers its writes without gaps. Recovery replays the log up to the first gap, whether a
// record is torn there or a whole page or file is missing. RocksDB by itself would skip some gaps.
class Recovery {
 public:
  struct Opened {
    std::unique_ptr<rocksdb::DB> db;
    rocksdb::Status status;  // On a full disk `db` is open for reading alone, and this says why.
  };

  // Lets through only the batch that follows the write numbered `last`.
  class Replay final : public rocksdb::WalFilter {
   public:
    const char* Name() const override { return "leasekv.Replay"; }
    WalProcessingOption LogRecordFound(unsigned long long log_number, const std::string& path,
                                       const rocksdb::WriteBatch& batch,
                                       rocksdb::WriteBatch* new_batch, bool* changed) override;
    uint64_t last = 0;
  };

  // It changes no file unless it has found all that was synced.
  Opened Open(rocksdb::Options options, const std::filesystem::path& folder,
              const stored::Watermark& synced);

 private:
  Replay replay_;
};

}  // namespace leasekv::server
