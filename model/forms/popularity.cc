#include "model/forms/popularity.h"

#include <algorithm>
#include <cmath>

#include "model/forms/ycsb.h"

namespace leasekv::model {
namespace {

// The share of YCSB's draws that are below `rank`. Ranks 0 and 1 have their shares of Zipf's law,
// and the others follow a curve (Gray et al., SIGMOD 1994).
double YcsbShareBelow(double rank) {
  constexpr double kFirst = 1 / kYcsbZeta;
  const double second = kFirst * std::pow(2, -kYcsbAlpha);
  if (rank < 2) return kFirst * std::min(rank, 1.0) + second * std::max(rank - 1, 0.0);
  const auto curve = [](double at) {
    return 1 - std::pow(std::min(at / kYcsbRanks, 1.0), 1 - kYcsbAlpha);
  };
  return 1 - (1 - kFirst - second) * curve(rank) / curve(2);
}

}  // namespace

Popularity ZipfPopularity(uint64_t records, double alpha, double rate, double bytes) {
  // Rates within a bin differ by under 1%.
  const double width_per_rank = 1 / (128 * std::max(1.0, alpha));
  Popularity groups;
  for (uint64_t done = 0; done < records;) {
    const auto widest = static_cast<uint64_t>(static_cast<double>(done) * width_per_rank);
    const uint64_t width = widest < 3 ? 1 : std::min(widest, records - done);
    const auto count = static_cast<double>(width);
    const double middle = static_cast<double>(done) + (count + 1) / 2;
    if (width == 1) {
      groups.push_back({std::pow(middle, -alpha), 1, bytes});
    } else {
      // Gauss's two-point rule for a sum: exact for any cubic in the rank.
      const double deviation = std::sqrt((count * count - 1) / 12);
      groups.push_back({std::pow(middle - deviation, -alpha), count / 2, bytes});
      groups.push_back({std::pow(middle + deviation, -alpha), count / 2, bytes});
    }
    done += width;
  }
  double total = 0;
  for (const KeyGroup& group : groups) total += group.rate * group.count;
  for (KeyGroup& group : groups) group.rate *= rate / total;
  return groups;
}

// Ranks are hashed onto the N records at random, so it takes -N ln(1 - i/N) ranks to reach i
// distinct records. A record gets the rate of the first rank that reached it, plus on average 1/N
// of the rate of all later ranks.
Popularity YcsbPopularity(uint64_t records) {
  const auto all = static_cast<double>(records);
  Popularity popularity;
  double total = 0;
  for (uint64_t done = 0; done < records;) {
    const uint64_t width = std::clamp<uint64_t>(done / 128, 1, records - done);
    const auto count = static_cast<double>(width);
    const double rank = -all * std::log1p(-(static_cast<double>(done) + (count - 1) / 2) / all);
    const double through = YcsbShareBelow(rank + 1);
    popularity.push_back({through - YcsbShareBelow(rank) + (1 - through) / all, count, 1});
    total += count * popularity.back().rate;
    done += width;
  }
  for (KeyGroup& group : popularity) group.rate /= total;
  return popularity;
}

Popularity ListedPopularity(std::span<const double> rates, std::span<const double> sizes) {
  Popularity groups(rates.size());
  for (size_t i = 0; i < rates.size(); ++i) groups[i] = {rates[i], 1, sizes.empty() ? 1 : sizes[i]};
  return groups;
}

std::vector<double> ZipfRates(size_t records, double alpha, double rate) {
  std::vector<double> rates(records);
  double total = 0;
  for (size_t i = 0; i < records; ++i) total += rates[i] = std::pow(i + 1, -alpha);
  for (double& share : rates) share *= rate / total;
  return rates;
}

double RequestedBytes(const Popularity& popularity) {
  double bytes = 0;
  for (const KeyGroup& group : popularity) {
    if (group.rate > 0) bytes += group.count * group.bytes;
  }
  return bytes;
}

}  // namespace leasekv::model
