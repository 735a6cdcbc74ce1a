#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace leasekv::model {

// Keys that are alike. Requests are Poisson, and independent between keys.
struct KeyGroup {
  double rate = 0;   // Each key's rate. Terms use the same unit of time.
  double count = 1;  // Need not be whole.
  double bytes = 1;  // Each key's size. With 1, a capacity counts records.
};

using Popularity = std::vector<KeyGroup>;

// Key i has a share of `rate` in proportion to i^-alpha. The most popular keys come first and stand
// alone. The tail is binned so that sums over it are good to about nine digits: 100M records take
// a few thousand groups.
Popularity ZipfPopularity(uint64_t records, double alpha, double rate = 1, double bytes = 1);

// YCSB's "zipfian": ranks out of 10^10, hashed onto the records. The rates add up to 1.
Popularity YcsbPopularity(uint64_t records);

// A group for each key. `sizes` is empty, or as long as `rates`.
Popularity ListedPopularity(std::span<const double> rates, std::span<const double> sizes = {});

// The rates of ZipfPopularity, key by key.
std::vector<double> ZipfRates(size_t records, double alpha, double rate = 1);

// What a cache would hold if it kept every key that is ever requested.
double RequestedBytes(const Popularity& popularity);

}  // namespace leasekv::model
