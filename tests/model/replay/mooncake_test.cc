// Mooncake's traces, and the usable prefixes of their prompts.

#include "model/caches/replay.h"
#include "model/trace/input.h"
#include "model/trace/trace.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv::model {
namespace {

using namespace std::string_literals;
using testing::HasSubstr;

Result<std::vector<Request>> PagesOf(const std::string& content, const TraceOptions& options = {}) {
  LEASEKV_ASSIGN_OR_RETURN(const auto trace, OpenTrace(TempFile(content).path(), options));
  std::vector<Request> pages;
  while (true) {
    LEASEKV_ASSIGN_OR_RETURN(const std::span<const Request> batch, trace->Next());
    if (batch.empty()) return pages;
    EXPECT_LE(batch.size(), Trace::kBatchRequests);
    pages.insert(pages.end(), batch.begin(), batch.end());
  }
}

// Such as "|1 2|1", with a bar before each prompt; or the error.
std::string PromptsOf(const std::string& content, const TraceOptions& options = {}) {
  const Result<std::vector<Request>> pages = PagesOf(content, options);
  if (!pages.ok()) return pages.status().ToString();
  std::string text;
  for (const Request& page : *pages)
    text += StrCat(page.page == Page::kFirst ? "|" : " ", page.key);
  return text;
}

std::string Prompt(std::string_view ids) { return StrCat(R"({"hash_ids": [)", ids, "]}"); }

TEST(Mooncake, ReadsPromptsHoweverTheyWereSaved) {
  const std::string a = Prompt("1, 2");
  const std::string b = Prompt("1");
  const std::string mark = "\xEF\xBB\xBF";
  for (const std::string& content : {
           StrCat(a, "\n", b, "\n"),
           StrCat(a, "\n", b),
           StrCat(a, "\r\n", b, "\r\n"),
           StrCat(a, "\r", b),
           StrCat(mark, a, "\n", mark, b),
           StrCat("\n \n\t", a, " \n\n", b, "\n\n"),
           StrCat("# a note\n", a, "\n", Prompt(""), "\n", b),
           StrCat(Prompt(R"(1.0, "2")"), "\n", b),
           StrCat(R"({ "x": {"hash_ids": [9]}, "hash_ids" : [1,2], "timestamp": null })", "\n", b),
       }) {
    EXPECT_EQ(PromptsOf(content), "|1 2|1") << Escape(content);
  }
}

TEST(Mooncake, TakesHashesAsIds) {
  EXPECT_EQ(PromptsOf(Prompt("18446744073709551615, -2")),
            "|18446744073709551615 18446744073709551614");
  const std::vector<Request> pages = Must(PagesOf(Prompt(R"("9f", "9e", "9f")")));
  EXPECT_NE(pages.at(0).key, pages.at(1).key);
  EXPECT_EQ(pages.at(0).key, pages.at(2).key);
}

TEST(Mooncake, ReadsAPromptThatIsLongerThanABatchAndTheWindow) {
  std::string ids = "0";
  std::string expected = "|0";
  for (int id = 1; ids.size() <= Input::kWindowBytes; ++id) {
    ids += StrCat(", ", id);
    expected += StrCat(" ", id);
  }
  EXPECT_TRUE(PromptsOf(Prompt(ids) + "\n" + Prompt("5")) == expected + "|5");
}

TEST(Mooncake, CountsALineBreakThatStraddlesTheWindowOnce) {
  std::string line = Prompt("1");
  line.resize(Input::kWindowBytes - 1, ' ');
  EXPECT_THAT(PromptsOf(line + "\r\n{}"), HasSubstr("line 2:"));
}

TEST(Mooncake, GivesEachPageItsSizeAndItsPromptsTime) {
  const std::string content = R"({"timestamp": 1000, "hash_ids": [1]}
{"timestamp": 1250.5, "hash_ids": [1, 2]}
{"timestamp": 1200, "hash_ids": [3]})";
  std::vector<std::optional<Duration>> times;
  for (const Request& page : Must(PagesOf(content, {.needs_times = true, .value_size = 77}))) {
    EXPECT_EQ(page.size, 77);
    EXPECT_EQ(page.op, Op::kGetOrFill);
    times.push_back(page.time);
  }
  EXPECT_THAT(times, testing::ElementsAre(0us, 250'500us, 250'500us, 250'500us));
}

TEST(Mooncake, NamesTheLineAndTheCauseOfAFault) {
  const std::pair<std::string, const char*> cases[] = {
      {R"({"hash_ids": [1, 2)", "not JSON (unexpected end of input; expected ']')"},
      {Prompt("1") + Prompt("2"), "not JSON (unexpected '{'; expected end of input)"},
      {Prompt("1e999"), "a number is too large"},
      {Prompt("1, 2, 3, 4, NaN"), "not JSON (invalid literal) near ', 2, 3, 4, NaN]}'"},
      {"{", "an object that spans lines"},
      {"[" + Prompt("1") + "]", "an array, where"},
      {R"({"ids": [1]})", R"(it has no "hash_ids")"},
      {"7", R"(it has no "hash_ids")"},
      {R"({"hash_ids": 7})", "hash_ids is '7'; write a list"},
      {Prompt("1, null"), "'null' in hash_ids is not an id"},
      {Prompt("1.5"), "'1.5' in hash_ids is not an id"},
      {Prompt("[1]"), "an array in hash_ids is not an id"},
      {Prompt("1e30"), "'1e+30' in hash_ids is not an id"},
      {std::string(Input::kWindowBytes, ' ') + "\0"s, "a zero byte"},
      {std::string(5 << 20, 'x'), "longer than 4MiB"},
  };
  for (const auto& [line, cause] : cases) {
    EXPECT_THAT(PromptsOf(Prompt("1") + "\r\n\r\n" + line), HasSubstr("line 3: "s + cause));
  }
  EXPECT_THAT(PromptsOf("{'hash_ids': [1]}"), HasSubstr("line 1: not JSON"));
  EXPECT_THAT(PromptsOf(Prompt("")), HasSubstr("no requests"));
}

TEST(Mooncake, RefusesOptionsThatItCannotMeet) {
  EXPECT_THAT(PromptsOf(Prompt("1"), {.value_size = std::nullopt}), HasSubstr("--value_size"));
  EXPECT_THAT(PromptsOf(Prompt("1"), {.key_column = "1"}), HasSubstr("it is JSON"));
  EXPECT_THAT(PromptsOf(Prompt("1"), {.needs_times = true}), HasSubstr(R"(as its "timestamp")"));
  EXPECT_THAT(PromptsOf(R"({"timestamp": 9e6, "hash_ids": [1]}
{"timestamp": 0, "hash_ids": [1]})",
                        {.needs_times = true}),
              HasSubstr("line 2: its timestamp is long before"));
}

TEST(Mooncake, LeavesKeysWithBracesAlone) {
  EXPECT_EQ(Must(PagesOf("{user}:1\n")).at(0).page, Page::kNone);
  EXPECT_EQ(Must(PagesOf(Prompt("1, 2"), {.trace_format = "keys"})).size(), 1);
}

TEST(UsablePrefix, EndsAtAPromptsFirstMissEvenInAnotherBatch) {
  Replay replay(/*seed=*/1);
  for (const char* policy : {"lru", "staged", "belady"})
    ASSERT_TRUE(replay.Add(policy, {100}).ok());
  for (const char* ids : {"1, 2, 3", "1, 2, 4, 3", "5, 1", "1"}) {
    for (const Request& page : Must(PagesOf(Prompt(ids)))) replay.Serve({&page, 1});
  }
  for (const model::Run& run : replay.runs()) {
    EXPECT_EQ(run.HitRatio(), 0.5) << run.policy;
    EXPECT_EQ(run.UsableHitRatio(), 0.3) << run.policy;
  }
}

}  // namespace
}  // namespace leasekv::model
