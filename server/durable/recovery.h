#pragma once

#include <rocksdb/db.h>
#include <rocksdb/wal_filter.h>

#include <filesystem>
#include <optional>

#include "server/durable/stored_format.h"

namespace leasekv::server {

// The number in a manifest's file name, or nullopt for any other file.
std::optional<uint64_t> ManifestNumber(const std::filesystem::path& path);

// Opens a database after a crash or a power cut. This object must outlive the database.
//
// RocksDB numbers its writes without gaps. Recovery replays the log up to the first gap, whether a
// record is torn there or a whole page or file is missing. RocksDB by itself would skip some gaps.
class Recovery {
 public:
  struct Opened {
    std::unique_ptr<rocksdb::DB> db;
    rocksdb::Status status;  // On a full disk this is the error, and `db` is open read-only.
  };

  // A log filter that accepts a batch only if it directly follows sequence number `last`.
  class Replay final : public rocksdb::WalFilter {
   public:
    const char* Name() const override { return "leasekv.Replay"; }
    WalProcessingOption LogRecordFound(unsigned long long log_number, const std::string& path,
                                       const rocksdb::WriteBatch& batch,
                                       rocksdb::WriteBatch* new_batch, bool* changed) override;
    uint64_t last = 0;
  };

  // Changes no file unless every synced write has been found.
  Opened Open(rocksdb::Options options, const std::filesystem::path& folder,
              const stored::Watermark& synced);

 private:
  Replay replay_;
};

}  // namespace leasekv::server
