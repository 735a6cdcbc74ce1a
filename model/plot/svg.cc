#include "model/plot/svg.h"

#include <array>

#include "common/number_text.h"
#include "common/text.h"

namespace leasekv::model {
namespace {

std::string Pixels(double value) { return Fixed(value, 1); }

std::string Pixels(Point point) { return StrCat(Pixels(point.x), ",", Pixels(point.y)); }

// The charts' text is ASCII. Any other byte is shown as \xNN, which keeps the XML valid.
std::string EscapeXml(std::string_view text) {
  std::string escaped;
  for (const char letter : Escape(text)) {
    if (letter == '&') {
      escaped += "&amp;";
    } else if (letter == '<') {
      escaped += "&lt;";
    } else if (letter == '>') {
      escaped += "&gt;";
    } else {
      escaped += letter;
    }
  }
  return escaped;
}

}  // namespace

void Svg::Line(std::span<const Point> points, std::string_view style) {
  std::string list;
  for (const Point point : points) list += StrCat(list.empty() ? "" : " ", Pixels(point));
  body_ += StrCat("<polyline points='", list, "' fill='none' ", style, "/>\n");
}

void Svg::Line(Point from, Point to, std::string_view style) { Line(std::array{from, to}, style); }

void Svg::Shape(Point at, std::string_view path, std::string_view style) {
  body_ += StrCat("<path transform='translate(", Pixels(at), ")' d='", path, "' ", style, "/>\n");
}

void Svg::Text(Point at, std::string_view text, std::string_view style, int turn_degrees) {
  body_ += StrCat("<text x='", Pixels(at.x), "' y='", Pixels(at.y), "' ", style);
  if (turn_degrees != 0)
    body_ += StrCat(" transform='rotate(", turn_degrees, ",", Pixels(at), ")'");
  body_ += StrCat(">", EscapeXml(text), "</text>\n");
}

std::string Svg::Document(int width, int height) const {
  return StrCat("<?xml version='1.0' encoding='UTF-8'?>\n",
                "<svg xmlns='http://www.w3.org/2000/svg' width='", width, "' height='", height,
                "' viewBox='0 0 ", width, " ", height,
                "' font-family='sans-serif' font-size='12' stroke-linejoin='round'>\n",
                "<rect width='100%' height='100%' fill='white'/>\n", body_, "</svg>\n");
}

}  // namespace leasekv::model
