#include "model/plot/chart.h"

#include <algorithm>
#include <array>

#include "common/number_text.h"
#include "common/text.h"
#include "model/plot/scale.h"

namespace leasekv::model {
namespace {

// In pixels.
constexpr int kPlotWidth = 620;
constexpr int kPlotHeight = 340;
constexpr int kLeftMargin = 90;
constexpr int kTopMargin = 50;
constexpr int kBottomMargin = 60;
constexpr int kLegendLeft = kLeftMargin + kPlotWidth + 24;
constexpr int kLegendSample = 36;
constexpr int kRowHeight = 20;
constexpr int kLetterWidth = 7;  // The viewer chooses the font, so these two are estimates.
constexpr int kTitleLetterWidth = 9;

// More markers than this would hide their line.
constexpr size_t kMostMarkers = 24;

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

// An SVG document under construction. Points are pixels from the top left. A `style` is a list of
// attributes, and is written as it is; text is escaped.
class Svg {
 public:
  void Line(const std::vector<Point>& points, std::string_view style) {
    std::string list;
    for (const Point point : points) list += StrCat(list.empty() ? "" : " ", Pixels(point));
    body_ += StrCat("<polyline points='", list, "' fill='none' ", style, "/>\n");
  }

  // `path` is SVG path data around the origin.
  void Shape(Point at, std::string_view path, std::string_view style) {
    body_ += StrCat("<path transform='translate(", Pixels(at), ")' d='", path, "' ", style, "/>\n");
  }

  void Text(Point at, std::string_view text, std::string_view style) {
    body_ += StrCat("<text x='", Pixels(at.x), "' y='", Pixels(at.y), "' ", style, ">",
                    EscapeXml(text), "</text>\n");
  }

  // What has been drawn, on white.
  std::string Document(int width, int height) const {
    return StrCat("<?xml version='1.0' encoding='UTF-8'?>\n",
                  "<svg xmlns='http://www.w3.org/2000/svg' width='", width, "' height='", height,
                  "' viewBox='0 0 ", width, " ", height,
                  "' font-family='sans-serif' font-size='12' stroke-linejoin='round'>\n",
                  "<rect width='100%' height='100%' fill='white'/>\n", body_, "</svg>\n");
  }

 private:
  std::string body_;
};

// Colour, dash and marker all vary, so that lines differ in grey print and to the colour-blind.
class Pen {
 public:
  explicit Pen(size_t series) : series_(series) {}

  std::string LineStyle() const {
    constexpr std::array kDashes = {"none", "7 4", "2 3"};
    return StrCat("stroke='", Colour(), "' stroke-width='1.8' stroke-dasharray='",
                  kDashes[series_ / kColours.size() % kDashes.size()], "'");
  }

  void DrawMarker(Svg& svg, Point at) const {
    constexpr std::array kShapes = {"M-3,0a3,3 0 1 0 6,0a3,3 0 1 0 -6,0", "M-3,-3h6v6h-6z",
                                    "M0,-4l3.5,6.5h-7z", "M0,-4l4,4l-4,4l-4,-4z",
                                    "M0,4l3.5,-6.5h-7z"};
    const bool hollow = series_ / kColours.size() % 2 == 1;
    svg.Shape(at, kShapes[series_ % kShapes.size()],
              StrCat("stroke='", Colour(), "' fill='", hollow ? "white" : Colour(), "'"));
  }

 private:
  static constexpr std::array kColours = {"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                          "#e69f00", "#222222", "#56b4e9"};

  const char* Colour() const { return kColours[series_ % kColours.size()]; }

  size_t series_;
};

bool CanShow(const Chart& chart, Point point) {
  return CanShow(chart.x, point.x) && CanShow(chart.y, point.y);
}

bool ShowsMark(const Chart& chart) { return chart.mark && CanShow(chart.x, chart.mark->x); }

std::vector<double> ShownValues(const Chart& chart, double Point::*coordinate) {
  std::vector<double> values;
  for (const Series& series : chart.series) {
    for (const Point point : series.points) {
      if (CanShow(chart, point)) values.push_back(point.*coordinate);
    }
  }
  if (coordinate == &Point::x && ShowsMark(chart)) values.push_back(chart.mark->x);
  return values;
}

// A series that appeared in an `earlier` chart keeps its pen. A chart that has no such series
// starts again from the first pen.
std::vector<Pen> PensFor(const Chart& chart, std::vector<std::string_view>& earlier) {
  const auto place_of = [&](const Series& series) -> size_t {
    return std::find(earlier.begin(), earlier.end(), series.name) - earlier.begin();
  };
  const auto is_new = [&](const Series& series) { return place_of(series) == earlier.size(); };
  if (std::all_of(chart.series.begin(), chart.series.end(), is_new)) earlier.clear();
  std::vector<Pen> pens;
  for (const Series& series : chart.series) {
    if (is_new(series)) earlier.emplace_back(series.name);
    pens.emplace_back(place_of(series));
  }
  return pens;
}

// One chart, placed in the document.
class Panel {
 public:
  Panel(const Chart& chart, std::vector<Pen> pens, int top)
      : chart_(chart),
        pens_(std::move(pens)),
        x_(chart.x, ShownValues(chart, &Point::x)),
        y_(chart.y, ShownValues(chart, &Point::y)),
        top_(top + kTopMargin) {}

  int Width() const {
    size_t width = kLeftMargin + kTitleLetterWidth * chart_.title.size();
    for (const Series& series : chart_.series) {
      width = std::max(width, kLegendLeft + kLegendSample + kLetterWidth * series.name.size());
    }
    return std::max(static_cast<int>(width), kLegendLeft) + kRowHeight;
  }

  int Height() const {
    const int legend = kRowHeight * static_cast<int>(chart_.series.size());
    return kTopMargin + std::max(kPlotHeight, legend) + kBottomMargin;
  }

  void Draw(Svg& svg) const {
    svg.Text({kLeftMargin, top_ - 16}, chart_.title, "font-size='15' font-weight='bold'");
    DrawAxes(svg);
    // Backwards, so that the first series lies on top.
    for (size_t i = chart_.series.size(); i-- > 0;) {
      DrawSeries(svg, chart_.series[i], pens_[i]);
      DrawLegendRow(svg, i);
    }
    if (ShowsMark(chart_)) DrawMark(svg, *chart_.mark);
  }

 private:
  double X(double value) const { return kLeftMargin + kPlotWidth * x_.Position(value); }
  double Y(double value) const { return top_ + kPlotHeight * (1 - y_.Position(value)); }

  void DrawAxes(Svg& svg) const {
    constexpr std::string_view kGrid = "stroke='#e4e4e4'";
    constexpr std::string_view kCaption = "text-anchor='middle' font-size='13'";
    const double bottom = top_ + kPlotHeight;
    const double right = kLeftMargin + kPlotWidth;
    for (const Tick& tick : x_.ticks()) {
      svg.Line({{X(tick.value), top_}, {X(tick.value), bottom}}, kGrid);
      svg.Text({X(tick.value), bottom + 18}, tick.label, "text-anchor='middle'");
    }
    for (const Tick& tick : y_.ticks()) {
      svg.Line({{kLeftMargin, Y(tick.value)}, {right, Y(tick.value)}}, kGrid);
      svg.Text({kLeftMargin - 8, Y(tick.value) + 4}, tick.label, "text-anchor='end'");
    }
    svg.Line({{kLeftMargin, top_}, {kLeftMargin, bottom}, {right, bottom}}, "stroke='#444444'");
    svg.Text({(kLeftMargin + right) / 2, bottom + 42}, chart_.x.label, kCaption);
    const Point side = {22, (top_ + bottom) / 2};
    svg.Text(side, chart_.y.label, StrCat(kCaption, " transform='rotate(-90,", Pixels(side), ")'"));
  }

  void DrawSeries(Svg& svg, const Series& series, const Pen& pen) const {
    std::vector<Point> pixels;
    for (const Point point : series.points) {
      if (CanShow(chart_, point)) pixels.push_back({X(point.x), Y(point.y)});
    }
    if (pixels.size() > 1) svg.Line(pixels, pen.LineStyle());
    const size_t stride = (pixels.size() + kMostMarkers - 1) / kMostMarkers;
    for (size_t i = 0; i < pixels.size(); i += stride) pen.DrawMarker(svg, pixels[i]);
  }

  void DrawLegendRow(Svg& svg, size_t series) const {
    const Pen& pen = pens_[series];
    const double y = top_ + kRowHeight * (static_cast<double>(series) + 0.5);
    svg.Line({{kLegendLeft, y}, {kLegendLeft + kLegendSample, y}}, pen.LineStyle());
    pen.DrawMarker(svg, {kLegendLeft + kLegendSample / 2.0, y});
    svg.Text({kLegendLeft + kLegendSample + 8, y + 4}, chart_.series[series].name, "");
  }

  void DrawMark(Svg& svg, const Mark& mark) const {
    const double x = X(mark.x);
    svg.Line({{x, top_}, {x, top_ + kPlotHeight}}, "stroke='#444444' stroke-dasharray='4 4'");
    const bool to_the_left = x_.Position(mark.x) > 0.7;
    svg.Text({to_the_left ? x - 6 : x + 6, top_ + 14}, mark.label,
             to_the_left ? "text-anchor='end'" : "");
  }

  const Chart& chart_;
  std::vector<Pen> pens_;  // For each series.
  Scale x_;
  Scale y_;
  double top_;  // The top of the plot area, below the title.
};

}  // namespace

std::string DrawSvg(std::span<const Chart> charts) {
  Svg svg;
  int width = kLegendLeft;
  int height = 0;
  std::vector<std::string_view> names;
  for (const Chart& chart : charts) {
    const Panel panel(chart, PensFor(chart, names), height);
    panel.Draw(svg);
    width = std::max(width, panel.Width());
    height += panel.Height();
  }
  return svg.Document(width, std::max(height, kTopMargin));
}

}  // namespace leasekv::model
