#include "model/plot/svg.h"

#include <array>

#include "common/number_text.h"
#include "common/text.h"

namespace leasekv::model {
namespace {

std::string Pixels(double value) { return Fixed(value, 1); }

std::string Pixels(Point point) { return StrCat(Pixels(point.x), ",", Pixels(point.y)); }

// The length of the UTF-8 character that starts `text`, or 0 if XML does not allow it.
size_t CharacterLength(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text[0]);
  if (lead < 0x80) return lead >= ' ' ? 1 : 0;
  const size_t length = lead >= 0xF0 ? 4 : lead >= 0xE0 ? 3 : 2;
  if (lead < 0xC0 || lead > 0xF4 || length > text.size()) return 0;
  char32_t code = lead & (0x7F >> length);
  for (const unsigned char byte : text.substr(1, length - 1)) {
    if ((byte & 0xC0) != 0x80) return 0;
    code = code << 6 | (byte & 0x3F);
  }
  constexpr std::array<char32_t, 3> kShortest = {0x80, 0x800, 0x10000};
  const bool allowed =
      code < 0xD800 || (code >= 0xE000 && code <= 0xFFFD) || (code >= 0x10000 && code <= 0x10FFFF);
  return allowed && code >= kShortest[length - 2] ? length : 0;
}

std::string EscapeXml(std::string_view text) {
  std::string escaped;
  while (!text.empty()) {
    const size_t length = CharacterLength(text);
    if (length == 0) {
      escaped += Escape(text.substr(0, 1));
    } else if (text[0] == '&') {
      escaped += "&amp;";
    } else if (text[0] == '<') {
      escaped += "&lt;";
    } else if (text[0] == '>') {
      escaped += "&gt;";
    } else {
      escaped += text.substr(0, length);
    }
    text.remove_prefix(length == 0 ? 1 : length);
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
