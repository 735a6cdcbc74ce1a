#pragma once

#include <rocksdb/file_system.h>

#include <memory>

namespace leasekv::server {

// A log that is filled with zeros ahead of its end. A sync of a file that has not grown need not
// wait for the file system's journal, and takes about half as long. RocksDB skips the zeros when it
// reads the log. `same_file` is the log, opened again.
std::unique_ptr<rocksdb::FSWritableFile> ZeroedAhead(
    std::unique_ptr<rocksdb::FSWritableFile> log,
    std::unique_ptr<rocksdb::FSRandomRWFile> same_file);

}  // namespace leasekv::server
