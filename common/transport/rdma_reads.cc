#include "common/transport/rdma_reads.h"

#include "common/bytes.h"

namespace leasekv {
namespace {

constexpr size_t kLandedPieceBytes = RdmaReads::kLandingBytes / 4;

}  // namespace

void RdmaReads::Start(std::span<const RemoteRead> reads, const RemoteRegion& from) {
  for (uint32_t number = taken_; number != posted_; ++number)
    pieces_[number % kMaxPieces].read = nullptr;
  remote_ = from;
  unposted_ = reads;
  unposted_from_ = 0;
  progress_ = {};
}

ibv_send_wr* RdmaReads::Advance() {
  while (taken_ != completed_) Take(pieces_[taken_++ % kMaxPieces]);
  if (taken_ == posted_) landing_begin_ = landing_end_ = 0;

  size_t count = 0;
  while (!unposted_.empty()) {
    const RemoteRead& read = unposted_.front();
    if (unposted_from_ == read.head.size() + read.tail.size()) {
      unposted_ = unposted_.subspan(1);
      unposted_from_ = 0;
      continue;
    }
    if (posted_ - taken_ == kMaxPieces || !CutPiece(read, entries_[count])) break;
    const uint32_t size = entries_[count].length;
    ibv_send_wr& request = requests_[count];
    request.wr_id = options_.work_id | ++posted_;
    request.next = requests_.data() + count + 1;
    request.sg_list = &entries_[count++];
    request.num_sge = 1;
    request.opcode = IBV_WR_RDMA_READ;
    // Completions come in order, so a small piece needs none of its own.
    request.send_flags = size >= kLandedPieceBytes ? IBV_SEND_SIGNALED : 0;
    request.wr.rdma = {remote_.address + read.offset + unposted_from_, remote_.key};
    unposted_from_ += size;
    progress_.asked += size;
  }
  if (count == 0) return nullptr;
  requests_[count - 1].next = nullptr;
  requests_[count - 1].send_flags = IBV_SEND_SIGNALED;
  return requests_.data();
}

// Describes the read's next piece, and its destination in `entry`. False if it has no room to land.
bool RdmaReads::CutPiece(const RemoteRead& read, ibv_sge& entry) {
  const size_t from = unposted_from_;
  const size_t total = read.head.size() + read.tail.size();
  const ibv_mr* registration = options_.find_registration(read.tail);
  const size_t copied = registration == nullptr ? total : read.head.size();
  const bool is_direct = from >= copied;
  const size_t size = std::min({(is_direct ? total : copied) - from, options_.max_message_bytes,
                                is_direct ? kDirectPieceBytes : kLandedPieceBytes});
  const char* place = nullptr;
  if (is_direct) {
    place = read.tail.data() + (from - read.head.size());
  } else {
    const size_t before_end = kLandingBytes - landing_end_ % kLandingBytes;
    const uint64_t start = landing_end_ + (size > before_end ? before_end : 0);
    if (start + size - landing_begin_ > kLandingBytes) return false;
    place = options_.landing + start % kLandingBytes;
    landing_end_ = start + size;
  }
  pieces_[posted_ % kMaxPieces] = {&read, from, size, is_direct ? nullptr : place, landing_end_};
  entry = {reinterpret_cast<uintptr_t>(place), static_cast<uint32_t>(size),
           is_direct ? registration->lkey : options_.landing_key};
  return true;
}

void RdmaReads::Take(const Piece& piece) {
  const auto& [read, from, size, landed, landing_end] = piece;
  landing_begin_ = landing_end;
  if (read == nullptr) return;
  progress_.arrived += size;
  if (landed == nullptr) return;
  const std::string_view bytes(landed, size);
  const size_t head_from = std::min(from, read->head.size());
  const size_t for_head = std::min(size, read->head.size() - head_from);
  CopyTo(read->head.data() + head_from, bytes.substr(0, for_head));
  CopyTo(read->tail.data() + (from - head_from), bytes.substr(for_head));
}

}  // namespace leasekv
