// Wing and Gong's search in Lowe's just-in-time form: sweep through time, keep the set of positions
// that the key could be in, and place steps only when one of them ends. Equal positions are merged,
// so the cost follows how many calls overlap and not how long the history is.

#include "tests/history/search.h"

#include <algorithm>
#include <deque>
#include <unordered_map>

namespace leasekv::history {
namespace {

using Steps = std::vector<const Step*>;  // In order of start, which is also that of address.

struct Position {
  KeyState state;
  Steps unplaced;  // They have started, and are not optional.
  // Those of them that may have come just before an overwrite, unseen. They need no other place.
  Steps excused;

  bool operator==(const Position&) const = default;
};

struct PositionHash {
  size_t operator()(const Position& position) const {
    size_t hash = position.state.value * 31 + position.state.expiry.latest.count();
    for (const Step* step : position.unplaced)
      hash = hash * 1000003 + std::hash<const Step*>()(step);
    return hash;
  }
};

struct Path {
  Position position;
  Steps spent;                // The optional steps that it took.
  bool unseen_write = false;  // Its last step overwrote the key, and nothing has looked since.
};

bool Overwrites(const Step* step) {
  return step->needs == Step::Needs::kNothing && step->does == Step::Does::kReplace;
}

// Of open overwrites that do the same, the first to end is the one to place: the rest keep more
// time.
bool HasEarlierTwin(const Step* step, const Steps& unplaced) {
  return Overwrites(step) && std::any_of(unplaced.begin(), unplaced.end(), [&](const Step* other) {
           return Overwrites(other) && other->result == step->result &&
                  std::pair(other->event->end, other) < std::pair(step->event->end, step);
         });
}

Path Without(Path path, const Step* step) {
  std::erase(path.position.unplaced, step);
  std::erase(path.position.excused, step);
  return path;
}

Path Place(const Path& path, const Step* step, const KeyState& after) {
  Path next = Without(path, step);
  Position& position = next.position;
  position.state = after;
  next.unseen_write = Overwrites(step);
  if (next.unseen_write) {
    position.excused = position.unplaced;
    std::erase_if(position.excused, [](const Step* other) { return !Overwrites(other); });
  }
  return next;
}

// For each position, the different sets of optional steps that lead to it.
using Frontier = std::unordered_map<Position, std::vector<Steps>, PositionHash>;

bool Contains(const Steps& steps, const Step* step) {
  return std::binary_search(steps.begin(), steps.end(), step);
}

bool Includes(const Steps& all, const Steps& part) {
  return std::includes(all.begin(), all.end(), part.begin(), part.end());
}

// The optional steps that have started. They never end, so they pile up; but most are
// interchangeable, and only one of each group need be tried.
class OptionalSteps {
 public:
  void Add(const Step* step) {
    all_.push_back(step);
    regroup_at_ = Duration::min();
  }

  const std::vector<Steps>& GroupsAt(Duration now) {
    if (now < regroup_at_) return groups_;
    groups_.clear();
    regroup_at_ = Duration::max();
    for (const Step* step : all_) {
      const auto group = std::find_if(groups_.begin(), groups_.end(), [&](const Steps& steps) {
        return Interchangeable(*steps.front(), *step, now);
      });
      (group == groups_.end() ? groups_.emplace_back() : *group).push_back(step);
      for (const Duration time : {step->result.expiry.earliest, step->result.eviction.earliest}) {
        if (time > now) regroup_at_ = std::min(regroup_at_, time);
      }
    }
    return groups_;
  }

 private:
  static bool Interchangeable(Step one, Step other, Duration now) {
    one.result.ForgetTimesUpTo(now);
    other.result.ForgetTimesUpTo(now);
    return one.needs == other.needs && one.operand == other.operand && one.does == other.does &&
           one.result == other.result;
  }

  Steps all_;
  std::vector<Steps> groups_;
  Duration regroup_at_ = Duration::max();
};

struct Shortcuts {
  // Keeps only so many ways to each position. It may miss an order, but invents none.
  size_t max_ways = 1;
  // Lets an optional step happen many times. It may invent an order, but misses none.
  bool reuse_optional_steps = false;
};

class Sweep {
 public:
  explicit Sweep(const Shortcuts& shortcuts) : shortcuts_(shortcuts) {}

  const Event* Run(std::span<const Step> steps) {
    Steps by_end;
    for (const Step& step : steps) {
      if (!step.optional()) by_end.push_back(&step);
    }
    std::stable_sort(by_end.begin(), by_end.end(),
                     [](const Step* a, const Step* b) { return a->event->end < b->event->end; });
    auto next = steps.begin();
    for (const Step* ending : by_end) {
      now_ = std::max(ending->event->start, ending->event->end);
      for (; next != steps.end() && next->event->start <= now_; ++next) Start(&*next);
      End(ending);
      if (paths_.empty()) return ending->event;
    }
    return nullptr;
  }

  bool dropped_a_way() const { return dropped_a_way_; }

 private:
  void Start(const Step* step) {
    if (step->optional()) return optional_.Add(step);
    for (Path& path : paths_) path.position.unplaced.push_back(step);
  }

  // Extends each path until it has placed `ending`. The rest can wait, and so keep their choices.
  void End(const Step* ending) {
    Frontier reached;
    std::deque<Path> queue;
    const auto visit = [&](Path path) {
      if (Settle(path.position)) path.unseen_write = false;
      if (Record(reached[path.position], path.spent) && Contains(path.position.unplaced, ending)) {
        queue.push_back(std::move(path));
      }
    };
    for (Path& path : paths_) {
      if (Contains(path.position.excused, ending)) visit(Without(path, ending));
      visit(std::move(path));
    }
    for (; !queue.empty(); queue.pop_front()) ForEachSuccessor(queue.front(), visit);

    paths_.clear();
    for (auto& [position, ways] : reached) {
      if (Contains(position.unplaced, ending)) continue;
      for (Steps& spent : ways) paths_.push_back({position, std::move(spent)});
    }
  }

  // Nothing is lost by placing a step that changes nothing as soon as it fits. Returns
  // whether there was one.
  bool Settle(Position& position) const {
    position.state.ForgetTimesUpTo(now_);
    const auto fits = [&](const Step* step) {
      return step->does == Step::Does::kNothing && step->After(position.state);
    };
    return std::erase_if(position.unplaced, fits) > 0;
  }

  // Returns false if `spent` is no better than a known way.
  bool Record(std::vector<Steps>& ways, const Steps& spent) {
    for (const Steps& way : ways) {
      if (Includes(spent, way)) return false;
    }
    std::erase_if(ways, [&](const Steps& way) { return Includes(way, spent); });
    if (ways.size() == shortcuts_.max_ways) {
      dropped_a_way_ = true;
      const auto dearest =
          std::max_element(ways.begin(), ways.end(),
                           [](const Steps& a, const Steps& b) { return a.size() < b.size(); });
      if (dearest->size() <= spent.size()) return false;
      ways.erase(dearest);
    }
    ways.push_back(spent);
    return true;
  }

  template <typename Visit>
  void ForEachSuccessor(const Path& path, const Visit& visit) {
    const KeyState& state = path.position.state;
    const Steps& unplaced = path.position.unplaced;
    if (state.MayVanishBy(now_)) {
      Path next = path;
      next.position.state = {};
      visit(std::move(next));
    }
    // To overwrite an unseen write is no better than to excuse it, and would try every subset.
    const auto pointless = [&](const Step* step) { return path.unseen_write && Overwrites(step); };
    bool observed = false;
    for (const Step* step : unplaced) {
      observed |= step->needs != Step::Needs::kNothing;
      const std::optional<KeyState> after = step->After(state);
      if (after && !pointless(step) && !HasEarlierTwin(step, unplaced))
        visit(Place(path, step, *after));
    }
    // An optional step that is overwritten unseen might as well not have happened.
    if (!observed) return;
    for (const Steps& group : optional_.GroupsAt(now_)) {
      // An older step fits wherever a later one does, so the latest that fits is the one to spend.
      const auto step = std::find_if(group.rbegin(), group.rend(), [&](const Step* one) {
        return one->After(state) && !Contains(path.spent, one);
      });
      if (step == group.rend() || pointless(*step)) continue;
      Path next = Place(path, *step, (*step)->After(state).value_or(state));
      if (!shortcuts_.reuse_optional_steps) {
        next.spent.insert(std::lower_bound(next.spent.begin(), next.spent.end(), *step), *step);
      }
      visit(std::move(next));
    }
  }

  const Shortcuts shortcuts_;
  Duration now_{0};
  std::vector<Path> paths_{1};
  OptionalSteps optional_;
  bool dropped_a_way_ = false;
};

}  // namespace

// The ways to choose among optional steps multiply, and the choice seldom matters. So the exact
// search runs only if neither shortcut settles the question.
const Event* FindUnexplained(std::span<const Step> steps) {
  for (size_t max_ways = 1;; max_ways *= 4) {
    Sweep sweep({.max_ways = max_ways});
    const Event* unexplained = sweep.Run(steps);
    if (unexplained == nullptr || !sweep.dropped_a_way()) return unexplained;
    if (max_ways > 1) continue;
    if (const Event* certain = Sweep({.reuse_optional_steps = true}).Run(steps)) return certain;
  }
}

}  // namespace leasekv::history
