#include "server/durable/watermark.h"

#include "common/hash.h"

namespace leasekv::server {
namespace {

uint64_t ChecksumOf(const stored::Watermark& mark) {
  return Hash(BytesOf(mark).substr(0, offsetof(stored::Watermark, checksum)), /*seed=*/0);
}

std::string WithChecksum(stored::Watermark mark) {
  mark.checksum = ChecksumOf(mark);
  return std::string(BytesOf(mark));
}

}  // namespace

std::optional<stored::Watermark> ParseWatermark(std::string_view bytes) {
  std::optional<stored::Watermark> newest;
  for (const size_t offset : {size_t{0}, stored::kWatermarkPageBytes}) {
    std::string_view page = bytes.substr(std::min(offset, bytes.size()));
    const std::optional<stored::Watermark> mark = Take<stored::Watermark>(page);
    if (!mark || mark->checksum != ChecksumOf(*mark)) continue;
    if (!newest || mark->generation > newest->generation) newest = mark;
  }
  return newest;
}

WatermarkFile::WatermarkFile(rocksdb::Env& env, const std::filesystem::path& folder,
                             const stored::Watermark& initial)
    : env_(env), path_(folder / stored::kWatermarkFile), mark_(initial) {}

rocksdb::Status WatermarkFile::Load() {
  const std::lock_guard lock(mutex_);
  if (env_.FileExists(path_).IsNotFound()) return {};
  std::string bytes;
  if (rocksdb::Status read = rocksdb::ReadFileToString(&env_, path_, &bytes); !read.ok())
    return read;
  const std::optional<stored::Watermark> found = ParseWatermark(bytes);
  if (!found) return rocksdb::Status::Corruption("checksum mismatch", path_.string());
  mark_ = *found;
  ++mark_.generation;
  return {};
}

stored::Watermark WatermarkFile::Get() const {
  const std::lock_guard lock(mutex_);
  return mark_;
}

// Switches to the other page only after this page is synced, so one page is always intact.
rocksdb::Status WatermarkFile::Update(bool sync,
                                      const std::function<void(stored::Watermark&)>& change) {
  const std::lock_guard lock(mutex_);
  change(mark_);
  rocksdb::Status status = file_ ? rocksdb::Status() : Open();
  if (status.ok())
    status = file_->Write(mark_.generation % 2 * stored::kWatermarkPageBytes, WithChecksum(mark_));
  if (!status.ok() || !sync) return status;
  status = file_->Sync();
  if (status.ok()) ++mark_.generation;
  return status;
}

rocksdb::Status WatermarkFile::Create() {
  std::string page = WithChecksum(mark_);
  page.resize(stored::kWatermarkPageBytes);
  ++mark_.generation;
  const std::string unfinished = path_.string() + ".new";
  rocksdb::Status status =
      rocksdb::WriteStringToFile(&env_, page + page, unfinished, /*should_sync=*/true);
  if (status.ok()) status = env_.RenameFile(unfinished, path_);
  return status;
}

// Syncs the file and its folder, since the previous server may have been killed before it did.
rocksdb::Status WatermarkFile::Open() {
  rocksdb::Status status = env_.FileExists(path_);
  if (status.IsNotFound()) status = Create();
  std::unique_ptr<rocksdb::Directory> folder;
  std::unique_ptr<rocksdb::RandomRWFile> file;
  if (status.ok()) status = env_.NewDirectory(path_.parent_path(), &folder);
  if (status.ok()) status = folder->Fsync();
  if (status.ok()) status = env_.NewRandomRWFile(path_, &file, rocksdb::EnvOptions());
  if (status.ok()) status = file->Sync();
  if (status.ok()) file_ = std::move(file);
  return status;
}

}  // namespace leasekv::server
