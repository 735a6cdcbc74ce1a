#pragma once

#include <span>
#include <string>
#include <string_view>

#include "model/plot/chart.h"

namespace leasekv::model {

// An SVG document under construction. Points are pixels from the top left. A `style` is a list of
// attributes, and is written as it is; text is escaped.
class Svg {
 public:
  void Line(std::span<const Point> points, std::string_view style);
  void Line(Point from, Point to, std::string_view style);

  // `path` is SVG path data around the origin.
  void Shape(Point at, std::string_view path, std::string_view style);

  void Text(Point at, std::string_view text, std::string_view style, int turn_degrees = 0);

  // What has been drawn, on white.
  std::string Document(int width, int height) const;

 private:
  std::string body_;
};

}  // namespace leasekv::model
