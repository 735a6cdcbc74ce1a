#include "server/durable/database.h"

#include <glog/logging.h>
#include <rocksdb/compaction_filter.h>
#include <rocksdb/db.h>
#include <rocksdb/utilities/checkpoint.h>

#include "server/durable/stored_format.h"
#include "server/durable/tuning.h"

namespace leasekv::server {
namespace {

// How far this thread's write got into the log. RocksDB's status does not say.
enum class Logged { kNothing, kAll, kPart };
thread_local Logged logged = Logged::kNothing;

std::string Describe(const rocksdb::Status& cause) {
  std::string_view cure = "check the disk, and restart the server";
  if (cause.IsNoSpace()) cure = "free some space on it";
  if (cause.IsCorruption()) cure = "restore a backup";
  return StrCat(Escape(cause.ToString()), "; ", cure);
}

Status Failure(std::string_view action, const rocksdb::Status& cause) {
  return Error(Code::kStorageError, "cannot ", action, ": ", Describe(cause));
}

// Free space that only deletes may use: enough to turn every log into a table.
uint64_t SpareDiskBytes(const DiskOptions& options) {
  return MaxBufferedBytes(options) + 16 * kMiB;
}

rocksdb::Status BadRecord() { return rocksdb::Status::Corruption("a stored record is malformed"); }

}  // namespace

class Database::Listener final : public rocksdb::EventListener {
 public:
  explicit Listener(Database& database) : database_(database) {}

  bool ShouldBeNotifiedOnFileIO() override { return true; }
  void OnFileWriteFinish(const rocksdb::FileOperationInfo& info) override {
    if (!info.path.ends_with(".log") || logged == Logged::kPart) return;
    logged = info.status.ok() ? Logged::kAll : Logged::kPart;
  }

  void OnBackgroundError(rocksdb::BackgroundErrorReason /*reason*/,
                         rocksdb::Status* cause) override {
    database_.StopWrites(*cause);
  }
  void OnErrorRecoveryBegin(rocksdb::BackgroundErrorReason /*reason*/, rocksdb::Status /*cause*/,
                            bool* by_itself) override {
    *by_itself = false;
  }

 private:
  Database& database_;
};

class Database::ExpiryFilter final : public rocksdb::CompactionFilter {
 public:
  explicit ExpiryFilter(const Database& database) : database_(database) {}

  const char* Name() const override { return "leasekv.Expiry"; }

  bool Filter(int /*level*/, const rocksdb::Slice& key, const rocksdb::Slice& value,
              std::string* /*new_value*/, bool* /*changed*/) const override {
    const ServerTime time = database_.recorded_time();
    if (!key.starts_with(stored::kRecordPrefix)) return false;
    const std::optional<Disk::Record> record = database_.Decode(value.ToStringView());
    return record && record->attributes.expiry <= time;
  }

 private:
  const Database& database_;
};

Database::Database(DataDirectory directory, const DiskOptions& options, Now now)
    : directory_(std::move(directory)),
      options_(options),
      now_(std::move(now)),
      next_flush_(options.rewrite_after / 24),
      expiry_filter_(std::make_unique<ExpiryFilter>(*this)) {}

Result<std::unique_ptr<Database>> Database::Open(DataDirectory directory,
                                                 const DiskOptions& options, Now now) {
  std::unique_ptr<Database> self(new Database(std::move(directory), options, std::move(now)));
  const rocksdb::Status opened = self->OpenRocks();
  if (!self->db_) return Failure("open the database", opened);
  LEASEKV_RETURN_IF_ERROR(self->StartClock());
  LEASEKV_RETURN_IF_ERROR(self->directory_.Complete());
  self->StartCompacting();
  return self;
}

// On a full disk it opens for reading alone, and returns why.
rocksdb::Status Database::OpenRocks() {
  rocksdb::Options tuned = TunedOptions(options_);
  tuned.create_if_missing = directory_.is_new();
  tuned.compaction_filter = expiry_filter_.get();
  tuned.disable_auto_compactions = true;  // Until the filter knows the time.
  tuned.listeners.push_back(std::make_shared<Listener>(*this));
  rocksdb::DB* db = nullptr;
  rocksdb::Status opened = rocksdb::DB::Open(tuned, directory_.database(), &db);
  if (opened.IsNoSpace() && !directory_.is_new()) {
    rocksdb::DB::OpenForReadOnly(tuned, directory_.database(), &db).PermitUncheckedError();
  }
  db_.reset(db);
  if (db_ && !opened.ok()) StopWrites(opened);
  MeasureFreeSpace();
  return opened;
}

// It can fail only to save the options in a file, which nothing reads.
void Database::StartCompacting() {
  if (Writable().ok())
    db_->EnableAutoCompaction({db_->DefaultColumnFamily()}).PermitUncheckedError();
}

// An empty log makes the next start quick, and leaves all the data under the tables' checksums.
Database::~Database() {
  closing_ = true;
  if (recorded_time() == ServerTime() || !Write({}, /*record_time=*/true).ok()) return;
  const rocksdb::Status flushed = db_->Flush({});
  LOG_IF(WARNING, !flushed.ok()) << Failure("empty the log", flushed).message();
}

Status Database::StartClock() {
  std::string bytes;
  const rocksdb::Status read = db_->Get({}, stored::kClockKey, &bytes);
  std::string_view view = bytes;
  const std::optional<stored::ClockReading> last = Take<stored::ClockReading>(view);
  if (!last && !directory_.is_new()) {
    return Failure("read the clock", read.ok() || read.IsNotFound() ? BadRecord() : read);
  }
  if (last) {
    const Duration wall_at_start = options_.wall_clock() - now_().time_since_epoch();
    downtime_ = std::max(wall_at_start - Duration(last->wall_ns), 0ns);
    store_time_at_start_ = Duration(last->store_ns) + *downtime_;
  }
  // A server that cannot write still serves reads.
  const Status recorded = Write({}, /*record_time=*/true);
  return last ? Status() : recorded;
}

void Database::Read(std::string_view key, const std::function<void(const Disk::Found&)>& done) {
  ++reads_;
  const auto borrowed = Borrow();
  if (!borrowed.ok()) return done(borrowed.status());
  rocksdb::PinnableSlice bytes;
  const rocksdb::Status read =
      db_->Get({}, db_->DefaultColumnFamily(), StrCat(stored::kRecordPrefix, key), &bytes);
  if (read.IsNotFound()) return done(std::nullopt);
  if (!read.ok()) return done(ReadFailure(read));
  const std::optional<Disk::Record> record = Decode(bytes.ToStringView());
  record ? done(record) : done(ReadFailure(BadRecord()));
}

Result<Disk::Page> Database::List(std::string_view prefix, std::string_view after) {
  // RocksDB reads each value too, so those bound a page as well.
  constexpr uint64_t kValueBytesPerPage = 16 * kMiB;
  LEASEKV_ASSIGN_OR_RETURN(const auto borrowed, Borrow());
  const std::string first = StrCat(stored::kRecordPrefix, prefix);
  rocksdb::ReadOptions options;
  options.fill_cache = false;
  const std::unique_ptr<rocksdb::Iterator> scan(db_->NewIterator(options));
  Disk::Page page;
  uint64_t value_bytes = 0;
  for (scan->Seek(std::max(first, StrCat(stored::kRecordPrefix, after)));
       scan->Valid() && scan->key().starts_with(first); scan->Next()) {
    const std::string_view key = scan->key().ToStringView().substr(stored::kRecordPrefix.size());
    const std::optional<Disk::Record> record = Decode(scan->value().ToStringView());
    if (!record) return ReadFailure(BadRecord());
    if (key == after || record->attributes.expiry <= now_()) continue;
    value_bytes += record->value.size();
    page.last = AddToPage(key, page.keys) && value_bytes < kValueBytesPerPage;
    if (!page.last) break;
  }
  if (!scan->status().ok()) return ReadFailure(scan->status());
  return page;
}

Status Database::Checkpoint(const std::filesystem::path& path) {
  LEASEKV_ASSIGN_OR_RETURN(const auto borrowed, Borrow());
  rocksdb::Checkpoint* made = nullptr;
  rocksdb::Status status = rocksdb::Checkpoint::Create(db_.get(), &made);
  const std::unique_ptr<rocksdb::Checkpoint> checkpoint(made);
  // A database that cannot be written cannot flush, so then its log is copied.
  const uint64_t log_bytes_to_copy = Writable().ok() ? 0 : UINT64_MAX;
  if (status.ok()) status = checkpoint->CreateCheckpoint(path, log_bytes_to_copy);
  return status.ok() ? Status() : Failure("write the backup", status);
}

Status Database::Write(std::span<const Disk::Write> writes, bool record_time) {
  LEASEKV_RETURN_IF_ERROR(Writable());
  rocksdb::WriteBatch batch;
  for (const Disk::Write& write : writes) Add(write, batch);
  const ServerTime now = now_();
  if (record_time) {
    const stored::ClockReading reading{
        (store_time_at_start_.load() + now.time_since_epoch()).count(),
        options_.wall_clock().count()};
    batch.Put(stored::kClockKey, BytesOf(reading));
  }
  rocksdb::WriteOptions options;
  options.sync = record_time || options_.sync == DiskOptions::Sync::kAlways;
  logged = Logged::kNothing;
  if (const rocksdb::Status written = db_->Write(options, &batch); !written.ok()) {
    StopWrites(written);
    if (logged != Logged::kAll) return Failure("write to the disk", written);
    lacks_space_ = false;  // Opening it again would show readers what was not synced.
    return Error(Code::kUnknownOutcome,
                 "the write was not synced, and may yet take effect: ", Escape(written.ToString()),
                 "; check the disk, and restart the server");
  }
  syncs_ += options.sync ? 1 : 0;
  if (record_time) recorded_time_ = now;
  TidyAfter(batch);
  if (record_time) MeasureSizes();
  if (record_time || room_ < static_cast<int64_t>(kGiB)) MeasureFreeSpace();
  return {};
}

// A failure here reaches the listener.
void Database::TidyAfter(const rocksdb::WriteBatch& batch) {
  // RocksDB limits the number of write buffers, and large values make each one larger.
  if (batch.GetDataSize() > kWriteBufferBytes / 8 &&
      Property(rocksdb::DB::Properties::kSizeAllMemTables) > MaxBufferedBytes(options_)) {
    db_->Flush({}).PermitUncheckedError();
  }
  // It looks for old tables only when it has made a new one, which an idle server would never do.
  if (recorded_time() >= next_flush_) {
    next_flush_ = recorded_time() + options_.rewrite_after / 24;
    rocksdb::FlushOptions options;
    options.wait = false;
    db_->Flush(options).PermitUncheckedError();
  }
  if (!batch.HasDeleteRange()) return;
  // Gives the space back without waiting for other writes. One that is waiting will do as well.
  compactor_.TryPost([this] {
    const auto borrowed = Borrow();
    if (!borrowed.ok()) return;
    rocksdb::CompactRangeOptions options;
    options.exclusive_manual_compaction = false;
    options.canceled = &closing_;
    db_->CompactRange(options, nullptr, nullptr).PermitUncheckedError();
  });
}

// A batch with no size limit cannot fail.
void Database::Add(const Disk::Write& write, rocksdb::WriteBatch& batch) const {
  const std::array<rocksdb::Slice, 2> key = {stored::kRecordPrefix, write.key};
  if (write.key.empty()) {
    batch.DeleteRange(stored::kRecordPrefix, stored::kAfterRecords);
  } else if (!write.record) {
    batch.Delete(rocksdb::SliceParts(key.data(), key.size()));
  } else {
    const auto& [version, flags, expiry, marks] = write.record->attributes;
    const Duration end =
        expiry == proto::kNever ? 0ns : store_time_at_start_.load() + expiry.time_since_epoch();
    const stored::RecordHead head{version, end.count(), flags, marks};
    const std::array<rocksdb::Slice, 2> value = {BytesOf(head), write.record->value};
    batch.Put(rocksdb::SliceParts(key.data(), key.size()),
              rocksdb::SliceParts(value.data(), value.size()));
  }
}

std::optional<Disk::Record> Database::Decode(std::string_view bytes) const {
  const std::optional<stored::RecordHead> head = Take<stored::RecordHead>(bytes);
  if (!head || bytes.size() > proto::kMaxValueBytes) return std::nullopt;
  // One that ended before this server started has the earliest time that a record can hold.
  const ServerTime expiry(
      std::max<Duration>(Duration(head->expiry_ns) - store_time_at_start_.load(), 1us));
  return Disk::Record{
      {head->version, head->flags, head->expiry_ns == 0 ? proto::kNever : expiry, head->marks},
      bytes};
}

Status Database::ReadFailure(const rocksdb::Status& cause) {
  ++errors_;
  Status failure = Failure("read from the disk", cause);
  LOG_EVERY_T(ERROR, 1) << failure.message();
  return failure;
}

Status Database::Writable() const {
  const std::lock_guard lock(mutex_);
  return refusal_;
}

Status Database::Admit(const Disk::Write& write) {
  LEASEKV_RETURN_IF_ERROR(Writable());
  if (!write.record) return {};
  const auto bytes =
      static_cast<int64_t>(2 * write.record->value.size());  // In the log, and then in a table.
  if (bytes >= room_) {
    return Error(Code::kStorageError, "no space left on the disk, beside the ",
                 FormatSize(SpareDiskBytes(options_)),
                 " that RocksDB needs; free some space on it, or delete keys");
  }
  room_ -= bytes;
  return {};
}

void Database::MeasureFreeSpace() {
  uint64_t free_bytes = 0;
  rocksdb::Env& env = options_.env != nullptr ? *options_.env : *rocksdb::Env::Default();
  if (!env.GetFreeSpace(directory_.path(), &free_bytes).ok()) free_bytes = INT64_MAX;
  room_ = static_cast<int64_t>(free_bytes) - static_cast<int64_t>(SpareDiskBytes(options_));
}

void Database::StopWrites(const rocksdb::Status& cause) {
  const std::lock_guard lock(mutex_);
  if (!refusal_.ok()) return;
  ++errors_;
  refusal_ = Failure("write to the disk", cause);
  lacks_space_ = cause.IsNoSpace();
  LOG(ERROR) << "refusing writes: " << refusal_.message();
}

// RocksDB's own Resume may go on with the log that failed (its issue 11447), so this opens it anew.
void Database::TryToResume() {
  constexpr Duration kLongestPause = 32s;
  MeasureFreeSpace();
  const ServerTime now = now_();
  if (!lacks_space_ || room_ <= 0 || now < last_resumed_ + resume_pause_) return;
  {
    const std::lock_guard no_more_readers(turnstile_);
    // It polls, since ThreadSanitizer cannot see a lock that is taken with a timeout.
    std::unique_lock alone(handle_mutex_, std::defer_lock);
    for (Deadline wait(SystemClock(), 100ms); !alone.try_lock(); SystemClock().SleepFor(1ms)) {
      if (wait.Passed()) return;
    }
    // A compaction that does not fit fails again and again, and each opening holds up reads.
    resume_pause_ = now - last_resumed_ > 2 * kLongestPause
                        ? 0s
                        : std::clamp<Duration>(2 * resume_pause_, 1s, kLongestPause);
    last_resumed_ = now;
    db_.reset();
    if (const rocksdb::Status opened = OpenRocks(); !opened.ok()) {
      LOG(ERROR) << Failure("open the database again", opened).message();
      return;
    }
    const std::lock_guard lock(mutex_);
    refusal_ = Status();
  }
  LOG(INFO) << "taking writes again";
  StartCompacting();
}

Result<std::shared_lock<std::shared_mutex>> Database::Borrow() const {
  const std::lock_guard in_turn(turnstile_);
  std::shared_lock borrowed(handle_mutex_);
  if (!db_) return Writable();
  return borrowed;
}

uint64_t Database::Property(const std::string& name) const {
  uint64_t value = 0;
  db_->GetIntProperty(name, &value);
  return value;
}

proto::Stats Database::Stats() const {
  return {{"disk_reads", static_cast<double>(reads_)},
          {"disk_syncs", static_cast<double>(syncs_)},
          {"disk_errors", static_cast<double>(errors_)},
          {"disk_writable", Writable().ok() && room_ > 0 ? 1 : 0},
          {"disk_bytes", static_cast<double>(table_bytes_)},
          {"disk_memory_bytes", static_cast<double>(memory_bytes_)}};
}

void Database::MeasureSizes() {
  using Names = rocksdb::DB::Properties;
  table_bytes_ = Property(Names::kLiveSstFilesSize) + Property(Names::kLiveBlobFileSize);
  memory_bytes_ = Property(Names::kBlockCacheUsage) + Property(Names::kSizeAllMemTables);
}

}  // namespace leasekv::server
