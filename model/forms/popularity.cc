#include "model/forms/popularity.h"

#include <algorithm>
#include <cmath>

namespace leasekv::model {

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
