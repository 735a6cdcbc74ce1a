#pragma once

#include <string>
#include <vector>

#include "model/plot/chart.h"

namespace leasekv::model {

struct Tick {
  double value = 0;
  std::string label;
};

// Whether the value has a place on the axis: NaN has none, nor has 0 on a logarithmic one.
bool CanShow(const Axis& axis, double value);

// The stretch of an axis that is drawn, and the round values on it.
class Scale {
 public:
  // Covers `values`, which CanShow accepts. There may be none, or they may all be equal.
  Scale(const Axis& axis, const std::vector<double>& values);

  // 0 at the low end of the axis and 1 at the high end.
  double Position(double value) const;

  const std::vector<Tick>& ticks() const { return ticks_; }

 private:
  void ChooseLinearTicks(bool bytes);
  void ChooseLogarithmicTicks(bool bytes);

  bool logarithmic_;
  double low_ = 1;
  double high_ = 1;
  std::vector<Tick> ticks_;
};

}  // namespace leasekv::model
