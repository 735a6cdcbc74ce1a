#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>

#include "common/log_scale.h"
#include "proto/server_time.h"

namespace leasekv::proto {

// A record's residency lease, in one word of its header. The checksum does not cover this word, so
// a reader may see it torn. That costs at most a renewal, and never affects a GET's result.
//
//   bits  0-41  when it was granted, in ticks of 65,536 ns (9 years)
//   bit     42  the expiry was extended to cover a read lease
//   bits 43-51  when it expires: 4 bits n, then 5 bits e, for tick ((granted >> e) + n) << e
//   bits 52-58  the quiet time, from the grant, in ticks, on LogScale<2>; or all ones while the
//               record is unread, which makes its first read ask for a renewal
//   bit     59  the record is in the policy's pool of written records
//   bits 60-63  the standing: kLapsed, kOnProbation, or 1 + the number of terms that are left
class LeaseWord {
 public:
  static constexpr Duration kTick{1 << 16};

  // The standings without a lease.
  static constexpr uint32_t kLapsed = 0;
  static constexpr uint32_t kOnProbation = 1;

  LeaseWord() = default;

  // The word for a new record that no reader has asked for. The policy sets its times later.
  static LeaseWord Unread(bool in_written_pool) {
    LeaseWord word;
    word.bits_ = kUnread << 52 | uint64_t{in_written_pool} << 59;
    return word;
  }

  // Rounds the times down. An expiry taken from an earlier word is not rounded again, because it is
  // already a multiple of a power of two at least as large as this word's step.
  LeaseWord(ServerTime granted, ServerTime expires, Duration quiet, uint32_t standing) {
    const uint64_t start = Ticks(granted.time_since_epoch());
    const uint64_t end = std::max(start, Ticks(expires.time_since_epoch()));
    uint64_t scale = std::bit_width((end - start) >> 4);
    if ((end >> scale) - (start >> scale) > 15) ++scale;
    const uint64_t quiet_code = std::min<uint64_t>(QuietScale::Floor(Ticks(quiet)), kUnread - 1);
    bits_ = start | ((end >> scale) - (start >> scale)) << 43 | scale << 47 | quiet_code << 52 |
            uint64_t{standing} << 60;
  }

  // A lease of `terms` terms, granted now. It expires no earlier than this word has promised.
  LeaseWord Renewed(ServerTime now, ServerTime promised, Duration quiet, uint32_t terms) const {
    const LeaseWord fresh(now, promised, quiet, terms + 1);
    if (expires() <= now || expires() <= fresh.expires()) return fresh;
    const LeaseWord kept(now, expires(), quiet, terms + 1);
    return covers_read_lease() ? kept.Covering(expires()) : kept;
  }

  // The same lease, expiring no earlier than `time`.
  LeaseWord Covering(ServerTime time) const {
    LeaseWord longer = *this;
    if (expires() < time)
      longer = {granted(), time + (time - granted()) / 4 + 2 * kTick, quiet(), standing()};
    longer.bits_ |= uint64_t{1} << 42;
    return longer;
  }
  // Copies the times and the standing of `lease`, but keeps this word's pool and unread state.
  void Update(LeaseWord lease) {
    bits_ = lease.bits_ | (unread() ? kUnread << 52 : 0) | Field(59, 1) << 59;
  }

  void MarkRead() {
    if (unread()) bits_ &= ~(kUnread << 52);
  }

  bool unread() const { return Field(52, 7) == kUnread; }
  bool in_written_pool() const { return Field(59, 1) != 0; }
  bool covers_read_lease() const { return Field(42, 1) != 0; }

  ServerTime granted() const { return ServerTime(Span(Field(0, 42))); }

  // The record is not evicted before this time. The server may keep it longer.
  ServerTime expires() const {
    const uint64_t scale = Field(47, 5);
    return ServerTime(Span(((Field(0, 42) >> scale) + Field(43, 4)) << scale));
  }

  Duration quiet() const { return unread() ? 0ns : Span(QuietScale::Value(Field(52, 7))); }
  ServerTime hear_again() const { return granted() + quiet(); }
  uint32_t standing() const { return Field(60, 4); }
  bool leased() const { return standing() > kOnProbation; }
  uint32_t terms() const { return leased() ? standing() - 1 : 0; }
  uint64_t bits() const { return bits_; }

 private:
  using QuietScale = LogScale<2>;
  static constexpr uint64_t kUnread = 127;

  static uint64_t Ticks(Duration duration) { return duration / kTick; }
  // The mask keeps the multiplication from overflowing on a torn word.
  static Duration Span(uint64_t ticks) {
    return static_cast<int64_t>(ticks & ((uint64_t{1} << 44) - 1)) * kTick;
  }
  uint64_t Field(int from, int width) const { return bits_ >> from & ((uint64_t{1} << width) - 1); }

  uint64_t bits_ = 0;
};

}  // namespace leasekv::proto
