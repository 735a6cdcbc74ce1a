#include "server/lease/read_term.h"

#include <algorithm>
#include <cmath>

namespace leasekv::server {
namespace {

using proto::ServerTime;

constexpr size_t kSlots = 16'384;
constexpr Duration kWindow = 8s;

// Extending a lease of term t costs 2/t messages a second, and recalls cost S W (sharers times
// write rate). Once extensions cost a tenth as much as recalls, a longer term saves little, and
// only lets a dead client delay writes for longer.
constexpr double kWritesPerTerm = 20;
// A shorter term would be used up by the round trip and the client's batching.
constexpr Duration kShortestUsefulTerm = 20ms;

}  // namespace

// With benefit factor α = R / (cost S W), a lease pays if α > 1 and its effective term is longer
// than 1 / (R (α - 1)).
Duration ModelTerm(const Traffic& traffic, Duration max_term) {
  const double recalls_per_s = traffic.sharers * traffic.writes_per_s;
  if (recalls_per_s == 0) return max_term;
  const double benefit = traffic.reads_per_s / (traffic.recall_cost * recalls_per_s);
  if (!(benefit > 1)) return 0ns;
  const double break_even_s = 1 / (traffic.reads_per_s * (benefit - 1));
  const double wanted_s =
      std::max({kWritesPerTerm / recalls_per_s, 2 * break_even_s, Seconds(kShortestUsefulTerm)});
  const Duration term =
      wanted_s < Seconds(max_term) ? Duration(std::llround(wanted_s * 1e9)) : max_term;
  return Seconds(proto::SafePartOf(term)) > break_even_s ? term : 0ns;
}

// Two reads may come close together by chance. So the count is divided by at least the expected
// lifetime of a version, up to kWindow.
double ReadRate(const proto::LeaseRequest& request, double writes_per_s) {
  const double version_lasts_s = 1 / std::max(writes_per_s, 1 / Seconds(kWindow));
  return (std::max(request.reads, 1U) - 1) / std::max(request.span_ms / 1e3, version_lasts_s);
}

void WriteRates::OnRewrite(uint64_t key_hash, ServerTime now) {
  RollWindow(now);
  ++rewrites_;
  if (slots_.empty()) return;
  Slot& slot = slots_[key_hash % kSlots];
  const auto tag = static_cast<uint32_t>(key_hash / kSlots) | 1;
  const auto gap_s = static_cast<float>(Seconds(now - slot.last_write));
  const float mean_gap_s = slot.mean_gap_s == 0 ? gap_s : (3 * slot.mean_gap_s + gap_s) / 4;
  slot = {tag, slot.tag == tag ? mean_gap_s : 0, now};
}

double WriteRates::PerSecond(uint64_t key_hash, uint64_t records, ServerTime now) {
  slots_.resize(kSlots);
  RollWindow(now);
  const Slot& slot = slots_[key_hash % kSlots];
  if (slot.tag == (static_cast<uint32_t>(key_hash / kSlots) | 1) && slot.mean_gap_s > 0) {
    // The estimate falls while the key is not written.
    return 1 / std::max<double>(slot.mean_gap_s, Seconds(now - slot.last_write));
  }
  return rewrites_ / std::max(Seconds(now - window_start_), 1.0) / static_cast<double>(records);
}

void WriteRates::RollWindow(ServerTime now) {
  const int64_t halvings = (now - window_start_) / (kWindow / 2) - 1;
  if (halvings <= 0) return;
  rewrites_ = std::floor(std::ldexp(rewrites_, -static_cast<int>(std::min<int64_t>(halvings, 64))));
  window_start_ += halvings * (kWindow / 2);
}

}  // namespace leasekv::server
