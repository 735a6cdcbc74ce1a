// The papers' report, and the charts that go with it.

#include <gmock/gmock.h>

#include <cmath>

#include "model/papers/report.h"
#include "model/plot/scale.h"

namespace leasekv::model {
namespace {

using ::testing::ContainsRegex;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::Not;

TEST(Papers, SaysWhatDoesNotReproduce) {
  const Reproduction papers = ReproducePapers();
  const size_t summary_start = papers.report.find("\nSummary\n");
  ASSERT_NE(summary_start, std::string::npos);
  const std::string summary = papers.report.substr(summary_start);
  for (const char* adverse : {"ratio to LRU tends to 1", "R_1: printed 0.64, computed 0.608",
                              "at any exponent", "bounds the chance of overflow"}) {
    EXPECT_THAT(summary, HasSubstr(adverse));
  }
  for (const char* sound : {"Table 1", "over static", "eta = 2", "at T*", "adapts slowly",
                            "very short term", "range of hit"}) {
    EXPECT_THAT(papers.report, HasSubstr(sound));
    EXPECT_THAT(summary, Not(HasSubstr(sound)));
  }
  EXPECT_THAT(summary, Not(HasSubstr("could not be computed")));
  EXPECT_THAT(papers.report, ContainsRegex("hit 0.645.*0.536 under LRU"));
  EXPECT_THAT(DrawSvg(papers.charts), HasSubstr(">T* = "));
}

TEST(Papers, AVerdictAllowsForRoundingOrTheStatedTolerance) {
  Report report;
  report.Compare("rounds", 0.52, 2, 0.524);
  report.Compare("differs", 0.52, 2, 0.526);
  report.Compare("noisy", 0.52, 2, 0.526, 0.01);
  report.Compare("broken", 0.52, 2, NAN);
  const std::string text = report.Finish().report;
  EXPECT_THAT(text, HasSubstr("DOES NOT REPRODUCE  differs"));
  EXPECT_THAT(text, HasSubstr("DOES NOT REPRODUCE  broken"));
  EXPECT_THAT(text, HasSubstr("Of 4 printed numbers and claims, 2 do not"));
}

std::vector<std::string> Labels(const Axis& axis, const std::vector<double>& values) {
  const Scale scale(axis, values);
  std::vector<std::string> labels;
  for (const Tick& tick : scale.ticks()) labels.push_back(tick.label);
  return labels;
}

TEST(Plot, TicksAreRound) {
  EXPECT_THAT(Labels({}, {0.13, 0.58}), ElementsAre("0.1", "0.2", "0.3", "0.4", "0.5", "0.6"));
  EXPECT_THAT(Labels({.logarithmic = true}, {80, 3e6}),
              ElementsAre("100", "1k", "10k", "100k", "1M"));
  EXPECT_THAT(Labels({.logarithmic = true, .bytes = true}, {1 << 28, 1U << 31}),
              ElementsAre("256MiB", "512MiB", "1GiB", "2GiB"));
}

TEST(Plot, AnyTwoValuesLieOnAnAxisThatHasTicks) {
  const double values[] = {-1e150, -3, 0, 5e-324, 1e-150, 0.3, 1, 1 + 1e-15, 1.001, 4.1, 1e150};
  for (const Axis& axis : {Axis{}, Axis{"", true}, Axis{"", false, true}, Axis{"", true, true}}) {
    for (const double a : values) {
      for (const double b : values) {
        if (!CanShow(axis, a) || !CanShow(axis, b)) continue;
        const Scale scale(axis, {a, b});
        EXPECT_NEAR(scale.Position(a), 0.5, 0.5 + 1e-6) << a << " " << b;
        EXPECT_NEAR(scale.ticks().size(), 7, 5) << a << " " << b;
      }
    }
  }
}

TEST(Plot, LeavesOutPointsThatHaveNoPlace) {
  const Chart clean = {.x = {.logarithmic = true}, .series = {{"a", {{1, 2}, {9, 3}}}, {"empty"}}};
  Chart dirty = clean;
  dirty.series[0].points = {{0, 1}, {1, 2}, {NAN, 1}, {2, INFINITY}, {9, 3}};
  dirty.mark = Mark{"nowhere", -1};
  EXPECT_EQ(DrawSvg({&dirty, 1}), DrawSvg({&clean, 1}));
  const Chart empty;
  EXPECT_THAT(DrawSvg({&empty, 1}), Not(HasSubstr("nan")));
}

TEST(Plot, EscapesWhatXmlForbids) {
  const Chart chart = {.title = "<a&b> \xCE\xBB \x01 \xFF \xED\xA0\x80 \xCE"};
  EXPECT_THAT(DrawSvg({&chart, 1}),
              HasSubstr(">&lt;a&amp;b&gt; \\xce\\xbb \\x01 \\xff \\xed\\xa0\\x80 \\xce<"));
}

}  // namespace
}  // namespace leasekv::model
