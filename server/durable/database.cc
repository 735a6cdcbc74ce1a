#include "server/durable/database.h"

#include <glog/logging.h>
#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/utilities/checkpoint.h>

#include "server/durable/disk_space.h"
#include "server/durable/expiry_filter.h"
#include "server/durable/file_hooks.h"
#include "server/durable/reclaimer.h"
#include "server/durable/recovery.h"
#include "server/durable/tuning.h"
#include "server/durable/watermark.h"

namespace leasekv::server {
namespace {

// This thread's write to the log, as the Listener sees it go.
struct LogWrite {
  // How much of it has reached the log. RocksDB's status does not say.
  enum class Logged { kNothing, kAll, kPart } logged = Logged::kNothing;
  std::string log;  // The file that it went to, or else the write before it.
  std::function<void()> on_synced;
};
thread_local LogWrite log_write;
using Logged = LogWrite::Logged;

// A larger batch is left to end before it is answered, since it may have to wait for a flush.
constexpr uint64_t kLargestSmallBatchBytes = kWriteBufferBytes / 8;

// Why this thread is compacting, if it is. RocksDB passes that to neither file hooks nor filters.
thread_local std::optional<rocksdb::CompactionReason> compacting;

std::string Describe(const rocksdb::Status& cause) {
  std::string_view cure = "check the disk, and restart the server";
  if (cause.IsNoSpace()) cure = "free some space on it";
  if (cause.IsCorruption() || cause.IsPathNotFound()) cure = "restore a backup";
  return StrCat(Escape(cause.ToString()), "; ", cure);
}

Status Failure(std::string_view action, const rocksdb::Status& cause) {
  return Error(Code::kStorageError, "cannot ", action, ": ", Describe(cause));
}

// The disk space that a write must reserve. A delete reserves none.
uint64_t RecordBytes(const Disk::Write& write) {
  constexpr uint64_t kOverheadBytes = 64;
  return write.record ? kOverheadBytes + write.key.size() + write.record->value.size() : 0;
}

// Deletes the databases' keys from `prefix` up to `end`. Database 0 lies on both sides of the
// others.
void DeleteKeys(proto::Databases databases, std::string_view prefix, std::string_view end,
                rocksdb::WriteBatch& batch) {
  const auto start_of = [&](size_t database) {
    return StrCat(prefix, proto::DatabasePrefix(database));
  };
  if (databases == proto::Databases::All()) {
    batch.DeleteRange(prefix, end);
    return;
  }
  if (databases.Has(0)) {
    batch.DeleteRange(prefix, start_of(1));
    batch.DeleteRange(start_of(proto::kDatabases), end);
  }
  for (size_t database = 1; database < proto::kDatabases; ++database) {
    if (databases.Has(database)) batch.DeleteRange(start_of(database), start_of(database + 1));
  }
}

rocksdb::Status BadRecord() { return rocksdb::Status::Corruption("a stored record is malformed"); }

}  // namespace

// The state that survives closing and reopening RocksDB.
struct Database::Parts {
  explicit Parts(Database& database)
      : disk(database.options_.env != nullptr ? *database.options_.env : *rocksdb::Env::Default()),
        sizes(FileSizes::For(database.options_)),
        space(disk, database.directory_.database(), sizes),
        watermark(disk, database.directory_.database(),
                  {.syncs_every_write = database.options_.sync == DiskOptions::Sync::kAlways}),
        env(WithHooks(disk,
                      {.on_read = [&database] { database.progress_.Note(); },
                       .is_limited = [] { return compacting.has_value(); },
                       .may_append = [this](uint64_t bytes) { return space.MayCompact(bytes); },
                       .zeroes_logs = database.options_.sync == DiskOptions::Sync::kAlways})),
        expiry_filter(database.recorded_store_time_, [&database] {
          // A table that is often rewritten never gets old enough for periodic compaction, so all
          // compactions also read blobs with no hint during one hour of each day.
          const Duration day = database.options_.rewrite_after;
          return compacting == rocksdb::CompactionReason::kPeriodicCompaction ||
                 database.recorded_time().time_since_epoch() % day > day - day / 24;
        }) {}

  rocksdb::Env& disk;
  const FileSizes sizes;
  DiskSpace space;
  WatermarkFile watermark;
  const std::unique_ptr<rocksdb::Env> env;
  ExpiryFilter expiry_filter;
  Recovery recovery;
  std::atomic<bool> compaction_failed = false;
};

class Database::Listener final : public rocksdb::EventListener {
 public:
  explicit Listener(Database& database) : database_(database) {}

  bool ShouldBeNotifiedOnFileIO() override { return true; }
  void OnFileReadFinish(const rocksdb::FileOperationInfo& /*info*/) override {
    database_.progress_.Note();
  }
  void OnFileWriteFinish(const rocksdb::FileOperationInfo& info) override {
    database_.progress_.Note();
    if (!info.path.ends_with(".log") || log_write.logged == Logged::kPart) return;
    log_write.logged = info.status.ok() ? Logged::kAll : Logged::kPart;
    if (info.path == log_write.log) return;
    // A new log's sync is not enough: RocksDB syncs its folder afterwards.
    log_write.log = info.path;
    log_write.on_synced = nullptr;
  }
  void OnFileSyncFinish(const rocksdb::FileOperationInfo& info) override {
    if (!info.status.ok()) return;
    if (info.path != log_write.log) return NoteIfManifest(info.path);
    if (log_write.on_synced && log_write.logged == Logged::kAll)
      std::exchange(log_write.on_synced, nullptr)();
  }

  void OnSubcompactionBegin(const rocksdb::SubcompactionJobInfo& info) override {
    compacting = info.compaction_reason;
  }
  void OnSubcompactionCompleted(const rocksdb::SubcompactionJobInfo& /*info*/) override {
    compacting.reset();
  }

  void OnBackgroundError(rocksdb::BackgroundErrorReason reason, rocksdb::Status* cause) override {
    if (reason != rocksdb::BackgroundErrorReason::kCompaction || !cause->IsNoSpace())
      return database_.StopWrites(*cause);
    // A compaction that runs out of space deletes its output and changes nothing, so writes go on.
    *cause = rocksdb::Status::OK();
    database_.parts_->compaction_failed = true;
  }
  void OnErrorRecoveryBegin(rocksdb::BackgroundErrorReason /*reason*/, rocksdb::Status /*cause*/,
                            bool* by_itself) override {
    *by_itself = false;
  }

 private:
  // Records how much of the manifest is synced. RocksDB acts on the new entries only after this.
  // If the update fails, the watermark lags behind, which is safe.
  void NoteIfManifest(const std::string& synced_path) {
    Parts& parts = *database_.parts_;
    const std::optional<uint64_t> number = ManifestNumber(synced_path);
    uint64_t bytes = 0;
    if (!number || !parts.disk.GetFileSize(synced_path, &bytes).ok()) return;
    const auto note = [&](stored::Watermark& mark) {
      mark.manifest_number = *number;
      mark.manifest_bytes = bytes;
    };
    parts.watermark.Update(/*sync=*/true, note).PermitUncheckedError();
  }

  Database& database_;
};

Database::Database(DataDirectory directory, const DiskOptions& options, Now now)
    : directory_(std::move(directory)),
      options_(options),
      now_(std::move(now)),
      next_flush_(options.rewrite_after / 24),
      parts_(std::make_unique<Parts>(*this)) {}

Result<std::unique_ptr<Database>> Database::Open(DataDirectory directory,
                                                 const DiskOptions& options, Now now) {
  std::unique_ptr<Database> self(new Database(std::move(directory), options, std::move(now)));
  rocksdb::Status opened = self->parts_->watermark.Load();
  if (opened.ok()) opened = self->OpenRocks();
  if (!self->db_) return Failure("open the database", opened);
  LEASEKV_RETURN_IF_ERROR(self->StartClock());
  LEASEKV_RETURN_IF_ERROR(self->directory_.Complete());
  self->StartCompacting();
  self->progress_.End();
  return self;
}

// On a full disk this opens the database read-only, and returns the error.
rocksdb::Status Database::OpenRocks() {
  rocksdb::Options tuned = TunedOptions(options_, parts_->sizes);
  tuned.env = parts_->env.get();
  tuned.create_if_missing = directory_.is_new();
  tuned.compaction_filter = &parts_->expiry_filter;
  tuned.disable_auto_compactions = true;  // Until the Reclaimer starts.
  tuned.listeners.push_back(std::make_shared<Listener>(*this));
  Recovery::Opened opened =
      parts_->recovery.Open(tuned, directory_.database(), parts_->watermark.Get());
  db_ = std::move(opened.db);
  if (!db_) return opened.status;
  parts_->expiry_filter.Attach(*db_);
  parts_->space.Measure(*db_);
  if (!opened.status.ok()) StopWrites(opened.status);
  return opened.status;
}

void Database::CloseRocks() {
  reclaimer_.reset();
  // The expiry filter reads the database, so compaction must end before closing begins.
  if (db_) rocksdb::CancelAllBackgroundWork(db_.get(), /*wait=*/true);
  db_.reset();
}

void Database::StartCompacting() {
  if (!Writable().ok()) return;
  reclaimer_ = std::make_unique<Reclaimer>(*db_, parts_->space, parts_->sizes,
                                           parts_->expiry_filter, parts_->compaction_failed);
}

// Flushes the log into tables, so that the next start is quick and table checksums cover all data.
Database::~Database() {
  reclaimer_.reset();
  if (started_ && Write({}, /*record_time=*/true).ok()) {
    rocksdb::FlushOptions options;
    options.allow_write_stall = true;  // Or it would wait for compaction.
    const rocksdb::Status flushed = db_->Flush(options);
    LOG_IF(WARNING, !flushed.ok()) << Failure("empty the log", flushed).message();
  }
  CloseRocks();
}

Status Database::StartClock() {
  std::string bytes;
  const rocksdb::Status read = db_->Get({}, stored::kClockKey, &bytes);
  std::string_view view = bytes;
  std::optional<stored::ClockReading> last = Take<stored::ClockReading>(view);
  if (!last && !directory_.is_new()) {
    return Failure("read the clock", read.ok() || read.IsNotFound() ? BadRecord() : read);
  }
  if (last) {
    const stored::ClockReading marked = parts_->watermark.Get().clock;
    if (marked.store_ns > last->store_ns) last = marked;
    const Duration wall_at_start = options_.wall_clock() - now_().time_since_epoch();
    downtime_ = std::max(wall_at_start - Duration(last->wall_ns), 0ns);
    store_time_at_start_ = Duration(last->store_ns) + *downtime_;
    recorded_store_time_ = Duration(last->store_ns);
  }
  started_ = true;
  // A server that cannot write still serves reads.
  const Status recorded = Write({}, /*record_time=*/true);
  return last ? Status() : recorded;
}

stored::ClockReading Database::ClockAt(ServerTime now) const {
  return {(store_time_at_start_.load() + now.time_since_epoch()).count(),
          options_.wall_clock().count()};
}

void Database::NoteRecorded(ServerTime now) {
  recorded_store_time_ = store_time_at_start_.load() + now.time_since_epoch();
  recorded_time_ = now;
}

// Fails if the record has expired but the disk could not record the time. Reporting a miss would be
// unsafe: a restart with the wall clock set back would bring the record back.
Status Database::CheckExpiry(std::string_view bytes) const {
  if (!clock_is_stuck_) return {};
  const Duration end(Take<stored::RecordHead>(bytes).value_or(stored::RecordHead{}).expiry_ns);
  if (end <= recorded_store_time_.load() || end > Duration(ClockAt(now_()).store_ns)) return {};
  return Error(Code::kStorageError,
               "a key's TTL has ended, but the disk cannot record that: ", Writable().message());
}

void Database::Read(std::string_view key, const std::function<void(const Disk::Found&)>& done) {
  ++reads_;
  const auto read_lock = LockForReading();
  if (!read_lock.ok()) return done(read_lock.status());
  rocksdb::PinnableSlice bytes;
  const rocksdb::Status read =
      db_->Get({}, db_->DefaultColumnFamily(), StrCat(stored::kRecordPrefix, key), &bytes);
  if (read.IsNotFound()) return done(std::nullopt);
  if (!read.ok()) return done(ReadFailure(read));
  if (const Status sure = CheckExpiry(bytes.ToStringView()); !sure.ok()) return done(sure);
  const std::optional<Disk::Record> record = Decode(bytes.ToStringView());
  record ? done(record) : done(ReadFailure(BadRecord()));
}

Result<Disk::Page> Database::List(std::string_view prefix, proto::Databases databases,
                                  std::string_view after) {
  // RocksDB reads the values along with the keys, so their size limits a page too.
  constexpr uint64_t kValueBytesPerPage = 16 * kMiB;
  LEASEKV_ASSIGN_OR_RETURN(const auto read_lock, LockForReading());
  const std::string first = StrCat(stored::kRecordPrefix, prefix);
  rocksdb::ReadOptions options;
  options.fill_cache = false;
  const std::unique_ptr<rocksdb::Iterator> scan(db_->NewIterator(options));
  Disk::Page page;
  uint64_t value_bytes = 0;
  const auto next_key = [&] {
    while (scan->Valid() && scan->key().starts_with(first)) {
      const std::string_view key = scan->key().ToStringView().substr(stored::kRecordPrefix.size());
      if (databases.Hold(key)) return key;
      if (!proto::HasDatabasePrefix(key)) {
        scan->Next();
        continue;
      }
      scan->Seek(StrCat(stored::kRecordPrefix, proto::DatabasePrefix(proto::DatabaseOf(key) + 1)));
    }
    return std::string_view();
  };
  scan->Seek(std::max(first, StrCat(stored::kRecordPrefix, after)));
  for (std::string_view key; !(key = next_key()).empty(); scan->Next()) {
    const std::optional<Disk::Record> record = Decode(scan->value().ToStringView());
    if (!record) return ReadFailure(BadRecord());
    LEASEKV_RETURN_IF_ERROR(CheckExpiry(scan->value().ToStringView()));
    if (key == after || record->attributes.expiry <= now_()) continue;
    value_bytes += record->value.size();
    page.last = AddToPage(key, page.keys) && value_bytes < kValueBytesPerPage;
    if (!page.last) break;
  }
  if (!scan->status().ok()) return ReadFailure(scan->status());
  return page;
}

Status Database::Checkpoint(const std::filesystem::path& path) {
  LEASEKV_ASSIGN_OR_RETURN(const auto read_lock, LockForReading());
  rocksdb::Checkpoint* made = nullptr;
  rocksdb::Status status = rocksdb::Checkpoint::Create(db_.get(), &made);
  const std::unique_ptr<rocksdb::Checkpoint> checkpoint(made);
  // A read-only database cannot flush its log into tables, so the backup copies the log instead.
  const uint64_t log_bytes_to_copy = Writable().ok() ? 0 : UINT64_MAX;
  stored::Watermark mark{.clock = parts_->watermark.Get().clock};
  if (status.ok()) status = checkpoint->CreateCheckpoint(path, log_bytes_to_copy, &mark.sequence);
  if (status.ok())
    status = WatermarkFile(parts_->disk, path, mark).Update(/*sync=*/true, [](auto& /*mark*/) {});
  return status.ok() ? Status() : Failure("write the backup", status);
}

Status Database::Write(std::span<const Disk::Write> writes, bool record_time,
                       const std::function<void()>& on_safe) {
  uint64_t admitted_bytes = 0;
  std::vector<std::string> deleted;
  for (const Disk::Write& write : writes) {
    admitted_bytes += RecordBytes(write);
    if (!write.record && !write.key.empty())
      deleted.push_back(StrCat(stored::kRecordPrefix, write.key));
  }
  rocksdb::WriteBatch batch;
  Status status = Writable();
  if (status.ok()) {
    if (reclaimer_ && !writes.empty() && !record_time) reclaimer_->Throttle(admitted_bytes);
    for (const Disk::Write& write : writes) Add(write, batch);
  }
  const ServerTime now = now_();
  const std::optional<stored::ClockReading> clock =
      record_time ? std::optional(ClockAt(now)) : std::nullopt;
  if (clock) batch.Put(stored::kClockKey, BytesOf(*clock));
  const bool sync = record_time || options_.sync == DiskOptions::Sync::kAlways;
  const uint64_t sequence = status.ok() ? db_->GetLatestSequenceNumber() + batch.Count() : 0;

  // After the sync, RocksDB takes about as long again to fill its skip list. Only reads need that.
  std::unique_lock no_readers(turnstile_, std::defer_lock);
  const auto answer_early = [&] {
    (void)NoteSynced(sequence, std::nullopt);
    no_readers.lock();
    on_safe();
  };
  const bool may_answer_early =
      on_safe && !record_time && batch.GetDataSize() <= kLargestSmallBatchBytes;
  if (status.ok())
    status = WriteToLog(batch, sync, may_answer_early ? answer_early : std::function<void()>());
  if (no_readers.owns_lock()) {
    // Reads would miss writes that are acknowledged. A restart finds those in the log.
    LOG_IF(FATAL, !status.ok()) << status.message();
    no_readers.unlock();
  } else if (sync) {
    const bool is_marked = NoteSynced(status.ok() ? std::optional(sequence) : std::nullopt, clock);
    if (record_time && (status.ok() || is_marked)) NoteRecorded(now);
    if (record_time) clock_is_stuck_ = !status.ok() && !is_marked;
  }

  const bool is_due = parts_->space.Settle(admitted_bytes, status.ok() ? batch.GetDataSize() : 0);
  if (!status.ok()) return status;
  FlushIfDue(batch);
  if (record_time) MeasureSizes();
  if (record_time || is_due) parts_->space.Measure(*db_);
  if (reclaimer_ && !writes.empty()) NoteWritten(writes, deleted, batch);
  if (reclaimer_ && (record_time || is_due)) reclaimer_->Wake();
  return {};
}

// The watermark is written before any client is answered, but synced only along with the clock.
// `sequence` is absent if the log has failed. Returns whether the watermark has been written.
bool Database::NoteSynced(std::optional<uint64_t> sequence,
                          const std::optional<stored::ClockReading>& clock) {
  syncs_ += sequence ? 1 : 0;
  const rocksdb::Status marked =
      parts_->watermark.Update(/*sync=*/clock.has_value(), [&](stored::Watermark& mark) {
        if (clock) mark.clock = *clock;
        if (!sequence) return;
        mark.sequence = *sequence;
        mark.syncs_every_write = options_.sync == DiskOptions::Sync::kAlways ? 1 : 0;
      });
  if (!marked.ok()) StopWrites(marked);
  return marked.ok();
}

// The writes' keys and values may be gone by now.
void Database::NoteWritten(std::span<const Disk::Write> writes,
                           std::span<const std::string> deleted, const rocksdb::WriteBatch& batch) {
  for (const std::string& key : deleted) reclaimer_->NoteDeleted(key);
  for (const Disk::Write& write : writes) {
    const ServerTime end = write.record ? write.record->attributes.expiry : proto::kNever;
    if (end != proto::kNever)
      reclaimer_->NoteExpiry(store_time_at_start_.load() + end.time_since_epoch());
  }
  reclaimer_->NoteWritten(batch);
}

Status Database::WriteToLog(rocksdb::WriteBatch& batch, bool sync,
                            std::function<void()> on_synced) {
  rocksdb::WriteOptions options;
  options.sync = sync;
  log_write.logged = Logged::kNothing;
  log_write.on_synced = std::move(on_synced);
  const rocksdb::Status written = db_->Write(options, &batch);
  log_write.on_synced = nullptr;
  if (written.ok()) return {};
  StopWrites(written);
  if (log_write.logged != Logged::kAll) return Failure("write to the disk", written);
  lacks_space_ = false;  // Prevents TryToResume: a reopening would show readers the unsynced write.
  return Error(Code::kUnknownOutcome,
               "the write was not synced, and may yet take effect: ", Escape(written.ToString()),
               "; check the disk, and restart the server");
}

// A failed flush is reported to the Listener, so its status is ignored here.
void Database::FlushIfDue(const rocksdb::WriteBatch& batch) {
  // RocksDB limits the number of write buffers, and large values make each one larger.
  if (batch.GetDataSize() > kLargestSmallBatchBytes &&
      Property(rocksdb::DB::Properties::kSizeAllMemTables) > parts_->sizes.buffered()) {
    db_->Flush({}).PermitUncheckedError();
  }
  // RocksDB looks for old tables only after it makes a new one, which an idle server never does.
  if (recorded_time() >= next_flush_) {
    next_flush_ = recorded_time() + options_.rewrite_after / 24;
    rocksdb::FlushOptions options;
    options.wait = false;
    db_->Flush(options).PermitUncheckedError();
  }
}

// The statuses are ignored, since adding to a batch with no size limit cannot fail.
void Database::Add(const Disk::Write& write, rocksdb::WriteBatch& batch) const {
  const std::array<rocksdb::Slice, 2> key = {stored::kRecordPrefix, write.key};
  if (write.key.empty()) {
    DeleteKeys(write.databases, stored::kRecordPrefix, stored::kAfterRecords, batch);
    DeleteKeys(write.databases, stored::kExpiryHintPrefix, stored::kAfterExpiryHints, batch);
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
    if (end != 0ns && sizeof(head) + write.record->value.size() >= stored::kMinBlobBytes)
      batch.Put(StrCat(stored::kExpiryHintPrefix, write.key), BytesOf(head.expiry_ns));
  }
}

std::optional<Disk::Record> Database::Decode(std::string_view bytes) const {
  const std::optional<stored::RecordHead> head = Take<stored::RecordHead>(bytes);
  if (!head || bytes.size() > proto::kMaxValueBytes) return std::nullopt;
  // An expiry from before this server started becomes 1 us, the earliest that a header can hold.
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

Status Database::Admit(std::span<const Disk::Write> writes) {
  LEASEKV_RETURN_IF_ERROR(Writable());
  uint64_t bytes = 0;
  for (const Disk::Write& write : writes) bytes += RecordBytes(write);
  return bytes > 0 ? parts_->space.Admit(bytes) : Status();
}

void Database::StopWrites(const rocksdb::Status& cause) {
  const std::lock_guard lock(mutex_);
  if (!refusal_.ok()) return;
  ++errors_;
  refusal_ = Failure("write to the disk", cause);
  lacks_space_ = cause.IsNoSpace();
  LOG(ERROR) << "refusing writes: " << refusal_.message();
}

// Reopens the database, because RocksDB's Resume may keep using the failed log (its issue 11447).
void Database::TryToResume() {
  constexpr Duration kLongestPause = 32s;
  const ServerTime now = now_();
  if (!lacks_space_ || !parts_->space.FitsTheLogAsTables() || now < last_resumed_ + resume_pause_)
    return;
  {
    const std::lock_guard no_more_readers(turnstile_);
    // Polls, because ThreadSanitizer cannot see a lock that is taken with a timeout.
    std::unique_lock alone(handle_mutex_, std::defer_lock);
    for (Deadline wait(SystemClock(), 100ms); !alone.try_lock(); SystemClock().SleepFor(1ms)) {
      if (wait.Passed()) return;
    }
    // Back off, since the free space may still be too little and each reopening delays reads.
    resume_pause_ = now - last_resumed_ > 2 * kLongestPause
                        ? 0s
                        : std::clamp<Duration>(2 * resume_pause_, 1s, kLongestPause);
    last_resumed_ = now;
    CloseRocks();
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

Result<std::shared_lock<std::shared_mutex>> Database::LockForReading() const {
  const std::lock_guard in_turn(turnstile_);
  std::shared_lock read_lock(handle_mutex_);
  if (!db_) return Writable();
  return read_lock;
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
          {"disk_writable", Writable().ok() && parts_->space.TakesValues() ? 1 : 0},
          {"disk_bytes", static_cast<double>(table_bytes_)},
          {"disk_memory_bytes", static_cast<double>(memory_bytes_)}};
}

void Database::MeasureSizes() {
  using Names = rocksdb::DB::Properties;
  table_bytes_ = Property(Names::kLiveSstFilesSize) + Property(Names::kLiveBlobFileSize);
  memory_bytes_ = Property(Names::kBlockCacheUsage) + Property(Names::kSizeAllMemTables);
}

}  // namespace leasekv::server
