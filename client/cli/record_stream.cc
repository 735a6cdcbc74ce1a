#include "client/cli/record_stream.h"

#include <istream>
#include <ostream>

#include "common/bytes.h"
#include "common/hash.h"
#include "proto/limits.h"

namespace leasekv::cli {
namespace {

constexpr std::string_view kTitle = "leasekv records 1\n";

// Followed by the key and the value. One with no key ends the stream.
struct RecordHead {
  // Of the fields before it, so that a damaged size is never used.
  uint32_t OwnChecksum() const {
    return Hash(BytesOf(*this).substr(0, offsetof(RecordHead, own_checksum)), /*seed=*/0);
  }

  int64_t expiry_us;
  uint64_t checksum;
  uint32_t flags;
  uint32_t value_size;
  uint32_t key_size;
  uint32_t own_checksum;
};

uint64_t ChecksumOf(const StreamRecord& record) {
  return Hash(record.value, Hash(record.key, /*seed=*/0));
}

Status BadInput(std::string_view why) { return Error(Code::kInvalidArgument, "the input ", why); }

Status Damaged() {
  return BadInput("is damaged; export it again, and copy it as binary, not as text");
}

Status CutShort() { return BadInput("is cut short; check that the export ended without an error"); }

}  // namespace

RecordWriter::RecordWriter(std::ostream& out) : out_(out) { out_ << kTitle; }

Status RecordWriter::Write(const StreamRecord& record) {
  RecordHead head{.expiry_us = record.expiry.time_since_epoch().count(),
                  .checksum = ChecksumOf(record),
                  .flags = record.flags,
                  .value_size = static_cast<uint32_t>(record.value.size()),
                  .key_size = static_cast<uint32_t>(record.key.size())};
  head.own_checksum = head.OwnChecksum();
  out_ << BytesOf(head) << record.key << record.value;
  return out_ ? Status() : SystemError("write the records");
}

Result<std::optional<StreamRecord>> RecordReader::Next() {
  while (true) {
    if (!std::exchange(is_in_stream_, true)) LEASEKV_RETURN_IF_ERROR(ReadTitle());
    std::string bytes;
    if (!Read(bytes, sizeof(RecordHead))) return CutShort();
    std::string_view unread = bytes;
    const RecordHead head = *Take<RecordHead>(unread);
    if (head.own_checksum != head.OwnChecksum() || head.key_size > proto::kMaxKeyBytes ||
        head.value_size > proto::kMaxValueBytes || head.expiry_us < 0)
      return Damaged();
    StreamRecord record{.flags = head.flags,
                        .expiry = StreamRecord::Time(std::chrono::microseconds(head.expiry_us))};
    if (!Read(record.key, head.key_size) || !Read(record.value, head.value_size)) return CutShort();
    if (ChecksumOf(record) != head.checksum) return Damaged();
    if (!record.key.empty()) return record;
    if (in_.peek() == std::istream::traits_type::eof()) return std::nullopt;
    is_in_stream_ = false;
  }
}

Status RecordReader::ReadTitle() {
  std::string title;
  Read(title, kTitle.size());
  if (title == kTitle) return {};
  if (title.empty()) return BadInput("is empty; check that the export ended without an error");
  if (kTitle.starts_with(title)) return CutShort();
  if (title.starts_with(kTitle.substr(0, kTitle.size() - 1)) && title.back() == '\r')
    return Damaged();
  if (title.starts_with(kTitle.substr(0, kTitle.size() - 2)))
    return BadInput("has the format of a later release; import it with that release");
  return BadInput(StrCat("starts with ", Quote(title),
                         ", so it is not as leasekv-cli export wrote it; decompress it first, or "
                         "export it again and keep it as binary"));
}

// Leaves in `bytes` what there was.
bool RecordReader::Read(std::string& bytes, size_t size) {
  bytes.resize(size);
  bytes.resize(in_.read(bytes.data(), static_cast<std::streamsize>(size)).gcount());
  return bytes.size() == size;
}

}  // namespace leasekv::cli
