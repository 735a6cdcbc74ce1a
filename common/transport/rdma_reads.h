#pragma once

#include <infiniband/verbs.h>

#include <array>

#include "common/transport/channel.h"
#include "common/units.h"

namespace leasekv {

// The READs of one queue pair. It cuts them into pieces, and posts a new piece whenever one has
// arrived. So the link stays full while the caller works on what has come.
class RdmaReads {
 public:
  static constexpr uint32_t kMaxPieces = 32;
  // Cards have 16 READs on the wire at a time, which makes 4 MiB.
  static constexpr size_t kDirectPieceBytes = 256 * kKiB;
  static constexpr size_t kLandingBytes = 256 * kKiB;

  struct Options {
    // After a missed deadline the card still owns the destination, until the queue pair is
    // destroyed. So READs go straight to the caller's memory only if this finds its registration.
    std::function<const ibv_mr*(std::span<const char>)> find_registration;
    // All else lands in these kLandingBytes, and is copied.
    char* landing;
    uint32_t landing_key;
    size_t max_message_bytes;
    uint64_t work_id;  // A request has this, plus a number in the low 32 bits.
  };

  // How many READs a queue pair is to have on the wire, given a device's or a peer's limit.
  static uint8_t Depth(int limit) { return std::min<int>(limit, kMaxPieces); }

  explicit RdmaReads(Options options) : options_(std::move(options)) {}

  // As Channel::StartReads. The pieces of earlier READs are dropped when they arrive.
  void Start(std::span<const RemoteRead> reads, const RemoteRegion& from);

  // Takes what has arrived, and returns the requests to post next, or null.
  ibv_send_wr* Advance();
  void OnCompletion(uint32_t number) { completed_ = number; }

  bool in_flight() const { return completed_ != posted_; }
  bool can_advance() const { return taken_ != completed_; }
  bool done() const { return unposted_.empty() && progress_.arrived == progress_.asked; }
  const ReadProgress& progress() const { return progress_; }

 private:
  struct Piece {
    const RemoteRead* read;  // Null once it has been abandoned.
    size_t from;
    size_t size;
    const char* landed;  // Null if it goes straight to the read's tail.
    uint64_t landing_end;
  };

  void Take(const Piece& piece);
  bool CutPiece(const RemoteRead& read, ibv_sge& entry);

  const Options options_;
  RemoteRegion remote_;
  std::span<const RemoteRead> unposted_;  // The first is posted up to `unposted_from_`.
  size_t unposted_from_ = 0;
  ReadProgress progress_;

  // Pieces are numbered in the order of posting: taken_ <= completed_ <= posted_.
  uint32_t taken_ = 0;
  uint32_t completed_ = 0;
  uint32_t posted_ = 0;
  std::array<Piece, kMaxPieces> pieces_{};
  // The landing area is a ring, in use between these two positions.
  uint64_t landing_begin_ = 0;
  uint64_t landing_end_ = 0;

  std::array<ibv_sge, kMaxPieces> entries_{};
  std::array<ibv_send_wr, kMaxPieces> requests_{};
};

}  // namespace leasekv
