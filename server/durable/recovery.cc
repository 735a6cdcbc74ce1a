#include "server/durable/recovery.h"

#include <charconv>
#include <set>

#include "common/text.h"
#include "server/durable/file_hooks.h"
#include "server/durable/log_scanner.h"

namespace leasekv::server {
namespace {

enum class OpenMode { kRead, kWrite };

// RocksDB 11 returns the database only in a unique_ptr, and RocksDB 9 only as a plain pointer.
template <typename Db = rocksdb::DB>
Recovery::Opened OpenRocks(rocksdb::Options options, const std::string& folder, OpenMode mode) {
  // Earlier releases listed logs in the manifest. Without this RocksDB would drop that list, and
  // abort because it cannot write.
  if (mode == OpenMode::kRead) options.track_and_verify_wals_in_manifest = true;
  const auto open = [&](auto* db) {
    return mode == OpenMode::kRead ? Db::OpenForReadOnly(options, folder, db)
                                   : Db::Open(options, folder, db);
  };
  Recovery::Opened opened;
  if constexpr (requires { Db::Open(options, folder, &opened.db); }) {
    opened.status = open(&opened.db);
  } else {
    Db* db = nullptr;
    opened.status = open(&db);
    opened.db.reset(db);
  }
  return opened;
}

// A batch begins with the number of its first write.
uint64_t FirstSequence(const rocksdb::WriteBatch& batch) {
  std::string_view bytes = batch.Data();
  return Take<uint64_t>(bytes).value_or(0);
}

rocksdb::Status WritesAreLost(uint64_t found) {
  return rocksdb::Status::Corruption(
      StrCat("the log or the manifest is damaged: writes after number ", found,
             " were synced, but cannot be read"));
}

// Scans the log for lost writes that were synced after the watermark. The watermark may be a second
// behind after a power cut, and earlier releases wrote none.
rocksdb::Status CheckBeyondTheWatermark(rocksdb::Env& env, const std::vector<std::string>& logs,
                                        const stored::Watermark& synced, uint64_t found) {
  const bool every_batch = synced.syncs_every_write != 0;
  // The watermark is as recent as the log's last sync.
  if (!every_batch && synced.sequence != 0) return {};
  LogScanner scanner(found, every_batch ? LogScanner::Synced::kEveryBatch
                                        : LogScanner::Synced::kBatchesWithTheClock);
  std::string buffer(LogScanner::kBlockBytes, '\0');
  for (const std::string& log : logs) {
    std::unique_ptr<rocksdb::SequentialFile> file;
    rocksdb::Status status = env.NewSequentialFile(log, &file, rocksdb::EnvOptions());
    for (rocksdb::Slice block = buffer; status.ok() && !block.empty();) {
      status = file->Read(buffer.size(), &block, buffer.data());
      if (status.ok()) scanner.Scan(block.ToStringView());
    }
    if (!status.ok()) return status;
  }
  return scanner.found_proof() ? WritesAreLost(found) : rocksdb::Status();
}

// Replays the log in memory only, to check that it reaches every synced write. Sets `in_tables` to
// the sequence number of the last write that is already in a table.
rocksdb::Status DryRun(const rocksdb::Options& options, const std::string& folder,
                       const stored::Watermark& synced, uint64_t& in_tables) {
  std::vector<std::string> logs;
  {
    const auto hide_log = [&](const std::string& path) -> uint64_t {
      if (!path.ends_with(".log")) return UINT64_MAX;
      logs.push_back(path);
      return 0;
    };
    const auto env = WithHooks(*options.env, {.readable_bytes = hide_log});
    rocksdb::Options without_logs = options;
    without_logs.wal_filter = nullptr;
    without_logs.env = env.get();
    const Recovery::Opened tables = OpenRocks(without_logs, folder, OpenMode::kRead);
    if (!tables.status.ok()) return tables.status;
    in_tables = tables.db->GetLatestSequenceNumber();
  }
  Recovery::Replay replay;
  replay.last = in_tables;
  rocksdb::Options with_logs = options;
  with_logs.wal_filter = &replay;
  const Recovery::Opened all = OpenRocks(with_logs, folder, OpenMode::kRead);
  if (!all.status.ok()) return all.status;
  if (replay.last < synced.sequence) return WritesAreLost(replay.last);
  rocksdb::Status status = CheckBeyondTheWatermark(*options.env, logs, synced, replay.last);
  std::string clock;
  if (status.ok()) status = all.db->Get({}, stored::kClockKey, &clock);
  return status.IsNotFound() ? rocksdb::Status::Corruption("the store's clock is missing") : status;
}

// RocksDB acts on a manifest entry only once it is synced. So if all synced writes can be recovered
// with just the synced part of the manifest, the rest can be cut off.
bool DropTornManifestTail(rocksdb::Options options, const std::string& folder,
                          const stored::Watermark& synced, uint64_t& in_tables) {
  std::string manifest;
  const auto readable_bytes = [&](const std::string& path) {
    if (ManifestNumber(path) != synced.manifest_number) return UINT64_MAX;
    manifest = path;
    return synced.manifest_bytes;
  };
  const auto env = WithHooks(*options.env, {.readable_bytes = readable_bytes});
  options.env = env.get();
  if (!DryRun(options, folder, synced, in_tables).ok() || manifest.empty()) return false;
  std::error_code error;
  std::filesystem::resize_file(manifest, synced.manifest_bytes, error);
  return !error;
}

// An interrupted compaction leaves files behind. RocksDB deletes them only after opening for
// writing, which may itself need their space. Returns whether any were deleted.
bool DeleteUnusedFiles(rocksdb::DB& db, const std::filesystem::path& folder) {
  rocksdb::ColumnFamilyMetaData files;
  db.GetColumnFamilyMetaData(&files);
  std::set<uint64_t> used;
  for (const rocksdb::LevelMetaData& level : files.levels) {
    for (const rocksdb::SstFileMetaData& table : level.files) used.insert(table.file_number);
  }
  for (const rocksdb::BlobMetaData& blobs : files.blob_files) used.insert(blobs.blob_file_number);
  std::vector<std::string> names;
  if (!db.GetEnv()->GetChildren(folder, &names).ok()) return false;
  bool deleted = false;
  for (const std::string& name : names) {
    uint64_t number = 0;
    const char* end = name.data() + name.size();
    const std::string_view kind(std::from_chars(name.data(), end, number).ptr, end);
    if (number != 0 && (kind == ".sst" || kind == ".blob") && !used.contains(number))
      deleted |= db.GetEnv()->DeleteFile(folder / name).ok();
  }
  return deleted;
}

}  // namespace

std::optional<uint64_t> ManifestNumber(const std::filesystem::path& path) {
  constexpr std::string_view kPrefix = "MANIFEST-";
  const std::string name = path.filename();
  if (!name.starts_with(kPrefix)) return std::nullopt;
  uint64_t number = 0;
  std::from_chars(name.data() + kPrefix.size(), name.data() + name.size(), number);
  return number;
}

rocksdb::WalFilter::WalProcessingOption Recovery::Replay::LogRecordFound(
    unsigned long long /*log_number*/, const std::string& /*path*/,
    const rocksdb::WriteBatch& batch, rocksdb::WriteBatch* /*new_batch*/, bool* /*changed*/) {
  if (FirstSequence(batch) != last + 1) return WalProcessingOption::kIgnoreCurrentRecord;
  last += batch.Count();
  return WalProcessingOption::kContinueProcessing;
}

Recovery::Opened Recovery::Open(rocksdb::Options options, const std::filesystem::path& folder,
                                const stored::Watermark& synced) {
  // A directory that is still being created has no acknowledged writes to check.
  if (options.create_if_missing) return OpenRocks(options, folder, OpenMode::kWrite);

  uint64_t in_tables = 0;
  const rocksdb::Status checked = DryRun(options, folder, synced, in_tables);
  if (!checked.ok() &&
      !(checked.IsCorruption() && DropTornManifestTail(options, folder, synced, in_tables))) {
    return {nullptr, checked};
  }
  options.wal_filter = &replay_;
  for (bool may_retry = true;; may_retry = false) {
    replay_.last = in_tables;
    Opened opened = OpenRocks(options, folder, OpenMode::kWrite);
    // Match the text, since RocksDB loses the error code when it fails to save its options.
    if (opened.status.ToString().find("No space left on device") == std::string::npos)
      return opened;
    if (!opened.status.IsNoSpace()) opened.status = rocksdb::Status::NoSpace();
    // The attempt may have moved the log into a table.
    if (!DryRun(options, folder, synced, in_tables).ok()) return opened;
    replay_.last = in_tables;
    opened.db = OpenRocks(options, folder, OpenMode::kRead).db;
    if (!opened.db || !DeleteUnusedFiles(*opened.db, folder) || !may_retry) return opened;
  }
}

}  // namespace leasekv::server
