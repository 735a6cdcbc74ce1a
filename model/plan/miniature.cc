#include "model/plan/miniature.h"

#include <algorithm>
#include <cmath>

#include "common/random.h"
#include "model/caches/catalog.h"
#include "model/forms/occupancy.h"

namespace leasekv::model {
namespace {

constexpr double kModelRecords = 2000;

// Times are in units of LRU's characteristic time T*. A key that is read this often in that time is
// never evicted, so its further reads need not be simulated.
constexpr double kMostReadsPerTime = 8;
constexpr int kWarmUpTimes = 20;
constexpr int kMeasuredTimes = 20;

// Generates the requests of the scale model. Each of its keys stands for `scale` real keys that are
// neighbours in popularity.
class ScaledTraffic {
 public:
  ScaledTraffic(const Popularity& popularity, double scale, double highest_rate) {
    double first_key = 0;
    for (const KeyGroup& group : popularity) {
      const double rate = std::min(group.rate, highest_rate);
      if (rate <= 0) break;
      if (bands_.empty() || rate < highest_rate)
        bands_.push_back({share_, first_key, rate * scale});
      share_ += group.count * rate;
      first_key += group.count / scale;
    }
  }

  // The share of the real requests that is played.
  double share() const { return share_; }

  void Fill(std::span<Request> requests) {
    for (Request& request : requests) {
      const double point = random_.Fraction() * share_;
      const Band& band = std::partition_point(bands_.begin(), bands_.end(), [&](const Band& next) {
        return next.share_before <= point;
      })[-1];
      request.key =
          static_cast<uint64_t>(band.first_key + (point - band.share_before) / band.share_per_key);
    }
  }

 private:
  struct Band {
    double share_before;
    double first_key;
    double share_per_key;
  };

  std::vector<Band> bands_;
  double share_ = 0;
  Random random_{1};
};

// The fewest records that could give `hit_ratio`: the most popular ones, held for ever.
double FewestRecords(const Popularity& popularity, double hit_ratio) {
  double records = 0;
  for (const KeyGroup& group : popularity) {
    if (group.count * group.rate >= hit_ratio) return records + hit_ratio / group.rate;
    hit_ratio -= group.count * group.rate;
    records += group.count;
  }
  return records;
}

}  // namespace

Result<Prediction> PredictInMiniature(std::string_view policy, const Popularity& popularity,
                                      double records) {
  if (records < 1) return Prediction{.hit_ratio = 0};
  if (records + 0.5 >= RequestedBytes(popularity)) return Prediction{};
  LEASEKV_ASSIGN_OR_RETURN(const double time, OptimalTerm(popularity, records));
  const double scale = std::max(1.0, records / kModelRecords);
  ScaledTraffic traffic(popularity, scale, kMostReadsPerTime / time);
  // One request of the model takes as long as this many real ones.
  const double stretch = scale / traffic.share();
  std::vector<Request> requests(static_cast<size_t>(std::max(time / stretch, kModelRecords)));

  const auto capacity = static_cast<uint64_t>(std::llround(records / scale));
  LEASEKV_ASSIGN_OR_RETURN(const std::unique_ptr<Cache> cache, MakeCache(policy, {capacity}));
  const auto play_one_time = [&] {
    traffic.Fill(requests);
    return static_cast<double>(cache->Serve(requests));
  };
  for (int i = 0; i < kWarmUpTimes; ++i) play_one_time();
  const uint64_t earlier_renewals = *cache->State().renewals;
  double misses = 0;
  double term = 0;
  for (int i = 0; i < kMeasuredTimes; ++i) {
    misses += play_one_time();
    term += *cache->State().term / kMeasuredTimes;
  }
  const auto renewals = static_cast<double>(*cache->State().renewals - earlier_renewals);
  const double real_requests =
      kMeasuredTimes * static_cast<double>(requests.size()) / traffic.share();
  return Prediction{1 - misses / real_requests, term * stretch, renewals / real_requests};
}

Result<double> RecordsForHitRatio(std::string_view policy, const Popularity& popularity,
                                  double hit_ratio) {
  const double all = RequestedBytes(popularity);
  if (hit_ratio >= 1) return all;
  // The answer lies between the best that a cache could do and a little over what LRU needs.
  LEASEKV_ASSIGN_OR_RETURN(const double lru_term, TermForHitRatio(popularity, hit_ratio));
  double enough = std::min(all, 1.25 * LeaseOccupancy(popularity, lru_term).mean + 2);
  double too_few = std::max(0.5, FewestRecords(popularity, hit_ratio));
  while (enough > 1.01 * too_few) {
    const double middle = std::sqrt(too_few * enough);
    LEASEKV_ASSIGN_OR_RETURN(const Prediction prediction,
                             PredictInMiniature(policy, popularity, middle));
    (prediction.hit_ratio >= hit_ratio ? enough : too_few) = middle;
  }
  return std::ceil(enough);
}

}  // namespace leasekv::model
