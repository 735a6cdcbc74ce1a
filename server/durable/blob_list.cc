#include "server/durable/blob_list.h"

#include <rocksdb/db.h>
#include <rocksdb/utilities/debug.h>

#include <algorithm>

#include "common/bytes.h"
#include "common/units.h"

namespace leasekv::server {
namespace {

// A blob file is a header, records and a footer. A record is a BlobHeader, a key and a value.
struct BlobHeader {
  uint64_t key_bytes;
  uint64_t value_bytes;
  uint64_t expiration;
  uint64_t checksums;
};
constexpr uint64_t kBlobFileHeaderBytes = 30;
constexpr uint64_t kBlobFileFooterBytes = 32;
constexpr uint64_t kMaxBlobKeyBytes = 4 * kKiB;

// In place of a blob, a table has an entry of this type. Its value starts with the byte 1 and the
// file's number as a varint.
constexpr int kBlobReferenceType = 0x11;

std::string StartOfReferenceTo(uint64_t file_number) {
  std::string bytes = "\x01";
  for (; file_number >= 0x80; file_number >>= 7) bytes += static_cast<char>(file_number | 0x80);
  return bytes + static_cast<char>(file_number);
}

}  // namespace

std::vector<std::string> KeysInBlobFile(
    uint64_t file_bytes, const std::function<std::string(uint64_t offset, size_t bytes)>& read) {
  std::vector<std::string> keys;
  uint64_t offset = kBlobFileHeaderBytes;
  while (offset + sizeof(BlobHeader) + kBlobFileFooterBytes < file_bytes) {
    const std::string bytes = read(offset, sizeof(BlobHeader));
    std::string_view view = bytes;
    const std::optional<BlobHeader> header = Take<BlobHeader>(view);
    if (!header || header->key_bytes > kMaxBlobKeyBytes || header->value_bytes > file_bytes) break;
    offset += sizeof(BlobHeader);
    std::string key = read(offset, header->key_bytes);
    if (key.size() != header->key_bytes) break;
    keys.push_back(std::move(key));
    offset += header->key_bytes + header->value_bytes;
  }
  return keys;
}

void BlobList::AddFile(rocksdb::DB& db, const rocksdb::BlobMetaData& file) {
  std::unique_ptr<rocksdb::RandomAccessFile> opened;
  const std::string path = file.blob_file_path + "/" + file.blob_file_name;
  if (!db.GetEnv()->NewRandomAccessFile(path, &opened, {}).ok()) return;
  const auto read = [&](uint64_t offset, size_t bytes) {
    std::string buffer(bytes, '\0');
    rocksdb::Slice result;
    return opened->Read(offset, bytes, &result, buffer.data()).ok() ? result.ToString() : "";
  };
  const std::string reference = StartOfReferenceTo(file.blob_file_number);
  const auto refers = [&](const rocksdb::KeyVersion& version) {
    return version.type == kBlobReferenceType && version.value.starts_with(reference);
  };
  for (std::string& key : KeysInBlobFile(file.blob_file_size, read)) {
    // Skip a key whose value is now in another file: moving it would only make garbage there.
    std::vector<rocksdb::KeyVersion> versions;
    if (rocksdb::GetAllKeyVersions(&db, key, key, SIZE_MAX, &versions).ok() &&
        std::ranges::any_of(versions, refers)) {
      keys_.insert(std::move(key));
    }
  }
}

bool BlobList::HasKeyBetween(std::string_view first, std::string_view last) const {
  const auto next = keys_.lower_bound(first);
  return next != keys_.end() && *next <= last;
}

}  // namespace leasekv::server
