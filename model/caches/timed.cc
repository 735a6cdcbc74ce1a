// The papers' own caches, in which a record leaves when its time is up.

#include <algorithm>
#include <cmath>
#include <utility>

#include "common/random.h"
#include "model/caches/table_cache.h"

namespace leasekv::model {
namespace {

struct LeaseEntry : QueueEntry {
  uint64_t granted = 0;
};

// Tan, Zhang and Wang: a request extends a valid lease, and gets a new one only if there is room
// beside the valid ones. A lease covers the next T requests.
class StrictLease final : public TableCache<StrictLease, LeaseEntry> {
 public:
  explicit StrictLease(const CacheSpec& spec) : TableCache(spec), term_(*spec.term) {}

  void BeginRequest() override {
    ++now_;
    while (queue_.records > 0 &&
           static_cast<double>(now_ - table_[table_.Oldest(queue_)].granted) > term_) {
      Drop(table_.Oldest(queue_));
    }
  }

  void Use(EntryId id) override {
    table_[id].granted = now_;
    table_.MoveBefore(queue_.end, id);
    ++renewals_;
  }
  void MakeRoom(uint32_t /*size*/) override {}
  void Admit(uint64_t key, uint32_t size) override {
    if (queue_.used + size > capacity_) return;
    const EntryId id = table_.Add(key, size);
    table_[id].granted = now_;
    table_.Push(queue_, id);
  }
  void Resize(EntryId id, uint32_t size) override {
    table_.Resize(queue_, id, size);
    if (queue_.used > capacity_) Drop(id);
  }

  CacheState State() const override {
    return {queue_.records, queue_.used, queue_.used, term_, renewals_};
  }

 private:
  double term_;
  uint64_t now_ = 0;
  uint64_t renewals_ = 0;
};

// A feedback controller that looks for the term at which the mean occupancy equals the capacity.
// Its gain falls as more records pass through the cache, so in steady traffic the term settles at
// the paper's constant value.
class TermSolver {
 public:
  // Called once for each request. There is no term until the cache first fills. `fullness` is the
  // occupancy and `turnovers` is the total size admitted so far, both divided by the capacity.
  std::optional<double> Update(double fullness, double turnovers) {
    ++requests_;
    if (!log_term_ && fullness < 1) return std::nullopt;
    const double push = std::max(1 - fullness, -1.0) / std::sqrt(turnovers);
    const double next =
        log_term_.value_or(std::log(requests_)) + kIntegralGain * push * turnovers / requests_;
    log_term_ = std::clamp(next, -kLogTermLimit, kLogTermLimit);
    return std::exp(*log_term_ + kProportionalGain * push);
  }

 private:
  static constexpr double kProportionalGain = 30;
  static constexpr double kIntegralGain = 10;
  static constexpr double kLogTermLimit = 40;

  double requests_ = 0;
  std::optional<double> log_term_;
};

// Berger et al.: each stage's mean timer is this many times that of the stage below.
constexpr double kStageGrowth = 10;
constexpr uint64_t kMaxStages = 12;

struct StageEntry : QueueEntry {
  uint32_t stage = 0;
  uint32_t place = 0;  // The index in its stage's `members`.
};

// Berger et al.'s R_k: a miss enters the first stage, a hit moves up, and a timeout moves down or
// out. Nothing else evicts, so the capacity bounds only the mean occupancy. Exponential timers have
// no memory, so one clock at the sum of their rates stands for them all.
class StagedTimers final : public TableCache<StagedTimers, StageEntry> {
 public:
  explicit StagedTimers(const CacheSpec& spec)
      : TableCache(spec),
        stages_(*spec.rank),
        term_(spec.term),
        term_is_fixed_(spec.term.has_value()),
        random_(spec.seed, 1) {
    for (size_t j = 1; j < stages_.size(); ++j)
      stages_[j].timeout_rate = stages_[j - 1].timeout_rate / kStageGrowth;
  }

  void BeginRequest() override {
    if (!term_is_fixed_) {
      const auto capacity = static_cast<double>(capacity_);
      term_ = solver_.Update(static_cast<double>(used_) / capacity, admitted_ / capacity);
    }
    if (term_) RunTimers(*term_);
  }

  void Use(EntryId id) override {
    const uint32_t above = table_[id].stage + 1;
    if (above < stages_.size()) Enter(above, Leave(id));
  }
  void MakeRoom(uint32_t size) override { admitted_ += size; }
  void Admit(uint64_t key, uint32_t size) override {
    MakeRoom(size);
    Enter(0, table_.Add(key, size));
    used_ += size;
  }
  void Resize(EntryId id, uint32_t size) override {
    used_ = used_ + size - std::exchange(table_[id].size, size);
  }
  void Drop(EntryId id) override {
    used_ -= table_[id].size;
    table_.Erase(Leave(id));
  }

  CacheState State() const override {
    return {.records = table_.records(), .used = used_, .term = term_};
  }

 private:
  struct Stage {
    double timeout_rate = 1;  // One member's timeouts per term.
    std::vector<EntryId> members;

    double Rate() const { return timeout_rate * static_cast<double>(members.size()); }
  };

  // Requests are Poisson, as in the paper, and `requests_per_term` is their rate. So each next
  // event is a timeout or the request, with chances in proportion to their rates.
  void RunTimers(double requests_per_term) {
    while (true) {
      double rate = 0;
      for (const Stage& stage : stages_) rate += stage.Rate();
      const double point = random_.Fraction() * (rate + requests_per_term);
      if (point >= rate) return;
      TimeOut(point);
    }
  }

  // `point` falls in the range of one stage's share of the total rate.
  void TimeOut(double point) {
    const Stage* chosen = &stages_.front();
    for (const Stage& stage : stages_) {
      if (!stage.members.empty() && point >= 0) chosen = &stage;
      point -= stage.Rate();
    }
    const EntryId id = chosen->members[random_.Below(chosen->members.size())];
    table_[id].stage > 0 ? Enter(table_[id].stage - 1, Leave(id)) : Drop(id);
  }

  void Enter(uint32_t stage, EntryId id) {
    table_[id].stage = stage;
    table_[id].place = stages_[stage].members.size();
    stages_[stage].members.push_back(id);
  }

  EntryId Leave(EntryId id) {
    std::vector<EntryId>& members = stages_[table_[id].stage].members;
    members[table_[id].place] = members.back();
    table_[members.back()].place = table_[id].place;
    members.pop_back();
    return id;
  }

  std::vector<Stage> stages_;
  std::optional<double> term_;
  bool term_is_fixed_;
  TermSolver solver_;
  Random random_;
  uint64_t used_ = 0;
  double admitted_ = 0;
};

}  // namespace

std::vector<NamedPolicy> TimedPolicies() {
  return {
      {"lease-strict:T", Make<StrictLease>, "Tan, Zhang and Wang's leases, of T requests each."},
      {"rk:K", Make<StagedTimers>, "Berger et al.'s K stages, full on average.", kMaxStages},
      {"rk:K:T", Make<StagedTimers>, "The same with a fixed term, and no bound on memory.",
       kMaxStages},
  };
}

}  // namespace leasekv::model
