#include "client/core/range_read.h"

namespace leasekv::client {

RangeRead::RangeRead(uint64_t value_offset, size_t value_size, proto::Range range,
                     uint64_t seal_seed)
    : value_offset_(value_offset),
      value_size_(value_size),
      range_(range),
      covered_(PiecesAround(range, value_size)),
      seal_seed_(seal_seed),
      hasher_(value_size, seal_seed, covered_.offset) {}

proto::Range RangeRead::PiecesAround(proto::Range range, size_t value_size) {
  const proto::Pieces pieces(value_size);
  if (!pieces.has_table()) return {0, value_size};
  if (range.length == 0) return {0, 0};
  const size_t step = pieces.piece_bytes();
  const size_t start = range.offset / step * step;
  const size_t end = (range.offset + range.length + step - 1) / step * step;
  return proto::Range{start, end - start}.Within(value_size);
}

bool RangeRead::Plan(Destination& result) {
  const size_t before = range_.length == 0 ? 0 : range_.offset - covered_.offset;
  const size_t after = covered_.length - before - range_.length;
  const size_t table_bytes =
      covered_.length == value_size_ ? 0 : proto::Pieces(value_size_).table_bytes();
  scratch_ = std::make_unique_for_overwrite<char[]>(before + after + table_bytes);
  table_ = {scratch_.get() + before + after, table_bytes};

  uint64_t offset = value_offset_ + covered_.offset;
  const auto add = [&](std::span<char> place) {
    if (!place.empty()) reads_.push_back({.offset = offset, .tail = place});
    offset += place.size();
  };
  add({scratch_.get(), before});
  if (!result.ForEachPartOf(range_.length, add)) return false;
  add({scratch_.get() + before, after});
  offset = value_offset_ + value_size_;
  add({scratch_.get() + before + after, table_bytes});
  return true;
}

void RangeRead::OnArrival(uint64_t bytes) {
  for (const uint64_t end = std::min(bytes, covered_.length); hashed_ < end;) {
    const std::span<char> read = reads_[next_read_].tail;
    const std::string_view fresh = std::string_view(read.data(), read.size())
                                       .substr(hashed_ - bytes_before_next_, end - hashed_);
    hasher_.Add(fresh);
    hashed_ += fresh.size();
    if (hashed_ < bytes_before_next_ + read.size()) return;
    bytes_before_next_ = hashed_;
    ++next_read_;
  }
}

void RangeRead::Copy(Channel& channel) {
  constexpr size_t kPartBytes = 64 * kKiB;
  uint64_t arrived = 0;
  for (const RemoteRead& read : reads_) {
    for (size_t from = 0; from < read.tail.size(); from += kPartBytes) {
      const RemoteRead part{
          .offset = read.offset + from,
          .tail = read.tail.subspan(from, std::min(kPartBytes, read.tail.size() - from))};
      channel.StartReads({&part, 1});
      OnArrival(arrived += part.tail.size());
    }
  }
}

std::optional<uint64_t> RangeRead::ValueHash() {
  OnArrival(covered_.length);
  if (table_.empty()) return hasher_.Result();
  const size_t first = covered_.offset / proto::Pieces(value_size_).piece_bytes();
  if (!table_.substr(first * sizeof(uint64_t)).starts_with(hasher_.table())) return std::nullopt;
  return proto::HashTable(table_, seal_seed_);
}

}  // namespace leasekv::client
