#pragma once

#include "server/durable/database.h"
#include "tests/durable/faulty_disk.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv {

// A Database with no server around it, so that a test decides when it syncs and what time it is.
class BareStore {
 public:
  using Write = server::Disk::Write;

  static Write Put(std::string_view key, std::string_view value,
                   proto::ServerTime expiry = proto::kNever) {
    return {key, server::Disk::Record{{.version = 1, .expiry = expiry}, value}};
  }

  BareStore() {
    options.data_dir = folder.path();
    options.env = disk.env();
    options.disk_bytes = uint64_t{1} << 40;
    options.wall_clock = [] { return Duration(1000h); };
  }

  Status Open() {
    database.reset();
    LEASEKV_ASSIGN_OR_RETURN(auto directory, server::DataDirectory::Lock(folder.path()));
    LEASEKV_ASSIGN_OR_RETURN(database, server::Database::Open(std::move(directory), options,
                                                              [this] { return now.load(); }));
    return {};
  }

  // Leaves the files as kill -9 would.
  void Kill() {
    disk.appends_fail = disk.overwrites_fail = true;
    database.reset();
    disk.appends_fail = disk.overwrites_fail = false;
  }

  Status Commit(const Write& write) const {
    LEASEKV_RETURN_IF_ERROR(database->Admit({&write, 1}));
    Status written = database->Write({&write, 1}, /*record_time=*/false);
    disk.OrderBeforeLaterFiles();
    return written;
  }
  Status Tick() const { return database->Write({}, /*record_time=*/true); }

  std::string Get(std::string_view key) const {
    std::string value;
    database->Read(key, [&](const server::Disk::Found& found) {
      if (!found.ok()) value = found.status().ToString();
      if (found.ok()) value = *found ? (*found)->value : kMiss;
    });
    return value;
  }

  // In the order in which they were made.
  std::vector<std::filesystem::path> Files(std::string_view part_of_name) const {
    std::vector<std::filesystem::path> files;
    for (const auto& file : std::filesystem::directory_iterator(folder.path() + "/rocksdb")) {
      if (file.path().filename().string().find(part_of_name) != std::string::npos)
        files.push_back(file.path());
    }
    std::ranges::sort(files);
    return files;
  }

  const TempFolder folder;
  FaultyDisk disk;
  server::DiskOptions options;
  std::atomic<proto::ServerTime> now = proto::ServerTime(1s);
  std::unique_ptr<server::Database> database;
};

}  // namespace leasekv
