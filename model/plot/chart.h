#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

namespace leasekv::model {

struct Point {
  double x = 0;
  double y = 0;
};

struct Series {
  std::string name;
  std::vector<Point> points;
};

struct Axis {
  std::string label;
  bool logarithmic = false;
  bool bytes = false;  // Ticks read 64MiB, not 67,108,864.
};

// A labelled vertical line.
struct Mark {
  std::string label;
  double x = 0;
};

struct Chart {
  std::string title;
  Axis x;
  Axis y;
  std::vector<Series> series;
  std::optional<Mark> mark;
};

// One SVG document with the charts one above another. Any text is safe to pass.
std::string DrawSvg(std::span<const Chart> charts);

}  // namespace leasekv::model
