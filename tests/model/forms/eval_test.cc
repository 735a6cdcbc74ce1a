#include "model/forms/eval.h"

#include <gmock/gmock.h>

#include <fstream>
#include <nlohmann/json.hpp>
#include <sstream>
#include <utility>

namespace leasekv::model {
namespace {

using Json = nlohmann::json;
using ::testing::HasSubstr;

std::string ReadSource(const std::string& path) {
  std::ostringstream text;
  text << std::ifstream(LEASEKV_SOURCE_DIR "/" + path).rdbuf();
  return text.str();
}

Json ReferenceCases() { return Json::parse(ReadSource("tests/model/forms/reference.json")); }

// The answer, or the message that refuses it.
std::string Outcome(std::string_view case_json) {
  const Result<std::string> answer = Evaluate(case_json);
  return answer.ok() ? *answer : std::string(answer.status().message());
}

std::string Outcome(std::string_view model, std::string_view inputs) {
  return Outcome(StrCat(R"({"model": ")", model, R"(", "inputs": {)", inputs, "}}"));
}

void ExpectSame(const Json& actual, const Json& expected) {
  if (expected.is_number()) {
    EXPECT_NEAR(actual.get<double>(), expected.get<double>(), 1e-6 * expected.get<double>());
    return;
  }
  ASSERT_EQ(actual.size(), expected.size());
  for (auto part = expected.begin(); part != expected.end(); ++part) {
    ExpectSame(expected.is_array() ? actual.at(part - expected.begin()) : actual.at(part.key()),
               *part);
  }
}

TEST(Eval, MatchesTheReference) {
  const Json cases = ReferenceCases();
  ASSERT_EQ(cases.size(), 32);
  for (Json test : cases) {
    SCOPED_TRACE(test["id"].dump());
    const Json expected = test["expected"];
    test.erase("expected");
    const Result<std::string> answer = Evaluate(test.dump());
    ASSERT_TRUE(answer.ok()) << answer.status().message();
    ExpectSame(Json::parse(*answer), expected);
  }
}

// In the manual, each block of JSON that is a case is followed by one that is its answer.
TEST(Eval, GivesTheAnswersInTheManual) {
  constexpr std::string_view kFence = "```json";
  const std::string manual = ReadSource("docs/models.md");
  std::vector<std::string> blocks;
  for (size_t at = manual.find(kFence); at != std::string::npos; at = manual.find(kFence, at)) {
    at += kFence.size();
    blocks.push_back(manual.substr(at, manual.find("```", at) - at));
  }
  ASSERT_GE(blocks.size(), 4);
  for (size_t i = 0; i < blocks.size(); i += 2) {
    ExpectSame(Json::parse(Outcome(blocks[i])), Json::parse(blocks.at(i + 1)));
  }
}

TEST(Eval, NamesAnyInputThatIsMistypedOrMisspelt) {
  for (const Json& test : ReferenceCases()) {
    for (auto input = test["inputs"].begin(); input != test["inputs"].end(); ++input) {
      const std::string& name = input.key();
      SCOPED_TRACE(test["id"].dump() + name);
      Json changed = test;
      for (const char* wrong : {"\"3\"", "null", "-1", "[]", "{}", "true", "1e99"}) {
        changed["inputs"][name] = Json::parse(wrong);
        EXPECT_THAT(Outcome(changed.dump()), HasSubstr(StrCat("inputs.", name, " must be ")));
      }
      changed["inputs"].erase(name);
      changed["inputs"][name + "x"] = *input;
      EXPECT_THAT(Outcome(changed.dump()), HasSubstr(StrCat("inputs.", name, "x': did you mean")));
    }
  }
}

TEST(Eval, ExtremeInputsGiveNumbersOrARefusal) {
  std::string model;
  for (const Json& test : ReferenceCases()) {
    const auto name = test["model"].get<std::string>();
    if (std::exchange(model, name) == name) continue;
    for (auto input = test["inputs"].begin(); input != test["inputs"].end(); ++input) {
      for (const double extreme : {0.0, 1e-30, 1.0, 1e15, 9e29}) {
        Json changed = test;
        Json* number = &changed["inputs"][input.key()];
        while (number->is_structured()) number = &number->back();
        *number = extreme;
        SCOPED_TRACE(changed["inputs"].dump());
        const Result<std::string> answer = Evaluate(changed.dump());
        if (answer.ok()) {
          EXPECT_LE(Json::parse(*answer).value("hit_ratio", 0.0), 1 + 1e-12);
        } else if (model != "asymptotic") {
          EXPECT_THAT(answer.status().message(), testing::Not(HasSubstr("range of a double")));
        }
      }
    }
  }
}

TEST(Eval, AcceptsAByteOrderMarkCrlfAndWholeNumbersInAnyForm) {
  EXPECT_EQ(Outcome("\xEF\xBB\xBF{\"model\": \"lru\",\r\n"
                    "\"inputs\": {\"records\": 3e0, \"alpha\": 1, \"capacity\": 2.0}}\r\n"),
            Outcome("lru", R"("records": 3, "alpha": 1, "capacity": 2)"));
}

TEST(Eval, RefusesWhatIsNotOneCase) {
  const std::pair<std::string, const char*> refusals[] = {
      {" \r\n", "the case is empty"},
      {"{\n\"model\": lru}", "line 2"},
      {R"({"model": 1e999})", "not valid JSON"},
      {std::string("\xFF\xFE{\0}\0", 6), "save it as UTF-8"},
      {std::string(5000, '[') + std::string(5000, ']'), "must be one object"},
      {R"({"inputs": {}})", "model is missing"},
      {R"({"model": "lru"})", "inputs is missing"},
      {R"({"model": "lru", "input": {}})", "did you mean 'inputs'?"},
      {R"({"model": "lru", "model": "mru"})", "'model' is given twice"},
      {R"({"inputs": {"a": [{"b": 1}, [{}], {"b": 1, "c": {}, "c": 2}]}})", "'c' is given twice"},
      {R"({"model": "bernstien", "inputs": {}})", "did you mean 'bernstein'?"},
      {R"({"model": "", "inputs": {}})", "use one of occupancy, "},
  };
  for (const auto& [text, message] : refusals) EXPECT_THAT(Outcome(text), HasSubstr(message));
}

struct Refusal {
  const char* model;
  const char* inputs;
  const char* message;
};

TEST(Eval, RefusesInputsThatMakeNoSense) {
  const Refusal refusals[] = {
      {"lru", R"("capacity": 1)", "give a list of the keys' rates, or records and alpha"},
      {"lru", R"("rates": [1, 2])", "inputs.capacity is missing: give a whole number"},
      {"lru", R"("rates": [1, 2], "capacity": 1.5)", "must be a whole number"},
      {"lru", R"("rates": [1, 0], "capacity": 1)", "inputs.rates[1] must be a number above 0"},
      {"lru", R"("rates": [1], "alpha": 1, "capacity": 1)", "inputs.alpha are alternatives"},
      {"kru", R"("rates": [1, 2, 3], "capacity": 2, "k": 3)", "from 1 to the capacity, 2"},
      {"sized_lru", R"("rates": [1, 2], "sizes": [1], "capacity": 1)", "each of the 2 keys"},
      {"optimal_term", R"("records": 9, "alpha": 1, "capacity": 9)", "below 9, which holds every"},
      {"asymptotic", R"("alpha": 1, "eta": 2)", "inputs.alpha must be a number above 1"},
      {"asymptotic", R"("alpha": 900, "eta": 9)", "short_term_over_lru is beyond the range"},
      {"bernstein", R"("records": 99, "alpha": 1, "stages": 1, "capacity": 9, "epsilon": 1e-9)",
       "give a capacity above 13.8"},
      {"random_tree", R"("rates": [[1, 2], [1]], "capacities": [1, 1])", "the same 2 keys"},
      {"random_tree", R"("rates": [[1, 2]], "capacities": [1, 1])", "inputs.capacities must have"},
      {"random_tree", R"("rates": [[1, 2]], "capacities": [2])", "no leaf ever misses"},
  };
  for (const auto& [model, inputs, message] : refusals) {
    EXPECT_THAT(Outcome(model, inputs), HasSubstr(message));
  }
}

TEST(Eval, RefusesAModelThatIsTooLargeWithTheLimit) {
  const char* const large = R"("records": 100000, "alpha": 1, "capacity": 5000)";
  const Refusal refusals[] = {
      {"lru", large, "limit of 200000"},
      {"climb", large, "limit of 5000000"},
      {"random", large, "limit of 10000000"},
      {"staged_line",
       R"("rate": 1, "caches": [{"stages": 64, "term": 1}, {"stages": 64, "term": 1}])",
       "limit is 4096"},
      {"cache_tree", R"("sources": [{"name": "s", "rate": 1}], "caches": [{"name": "c",
          "from": ["s"], "timers": [{"mean": 1, "phases": 1000}, {"mean": 1, "phases": 1000},
          {"mean": 1, "phases": 1000}, {"mean": 1, "phases": 1000}, {"mean": 1, "phases": 97}]}])",
       "timers[4].phases takes the caches over the limit of 4096"},
  };
  for (const auto& [model, inputs, message] : refusals) {
    EXPECT_THAT(Outcome(model, inputs), HasSubstr(message));
  }
  const std::string ones = Json(std::vector<int>(40, 1)).dump();
  EXPECT_THAT(
      Outcome("sized_lru", StrCat(R"("capacity": 20, "rates": )", ones, R"(, "sizes": )", ones)),
      HasSubstr("limit of 5000000"));
  EXPECT_THAT(Outcome("random_tree", StrCat(R"("capacities": [20], "rates": [)", ones, "]")),
              HasSubstr("limit is 100000000"));
}

TEST(Eval, RefusesATreeThatCannotBeSolved) {
  const Json tree = Json::parse(R"({"model": "cache_tree", "inputs": {
      "sources": [{"name": "s", "d0": [[-2, 1], [1, -1]], "d1": [[1, 0], [0, 0]]}],
      "caches": [{"name": "a\"\n", "from": [{"name": "s", "share": 0.5}], "stages": 1, "term": 1},
                 {"name": "b", "from": ["a\"\n"], "timers": [{"start": [1], "moves": [[-1]]}]}]}})");
  ASSERT_TRUE(Json::parse(Outcome(tree.dump())).contains("a\"\n"));
  const struct {
    const char* path;
    const char* value;
    const char* message;
  } changes[] = {
      {"/sources/0/d0/0/0", "-3", "make d0[0][0] -2"},
      {"/sources/0/d0/0/1", "-1", "d0[0][1] is a rate"},
      {"/sources/0/d0/1", "[0, 0]", "every phase reach every other"},
      {"/sources/0/d1/1", "[0]", "d1 must be 2 by 2"},
      {"/sources/0", R"({"name": "s", "d0": [[0]], "d1": [[0]]})", "sends no requests"},
      {"/sources/0/rate", "1", "are alternatives"},
      {"/caches/1/name", R"("s")", "'s' is used twice"},
      {"/caches/0/from/0", R"("b")", "neither a source nor an earlier cache"},
      {"/caches/1/from/0", R"("s")", "come to 1.5"},
      {"/caches/1/from/1", R"({"name": "s", "share": 0.5})", "only independent feeds"},
      {"/caches/1/from/0", R"({"name": "s", "shares": 0.5})", "did you mean 'share'?"},
      {"/caches/1/timers/0/start/0", "0.5", "sum to 1"},
      {"/caches/1/timers/0/moves/0/0", "1", "sum to 0 or less"},
      {"/caches/1/timers/0/moves/0/0", "0", "can run for ever"},
  };
  for (const auto& [path, value, message] : changes) {
    Json changed = tree;
    changed["inputs"][Json::json_pointer(path)] = Json::parse(value);
    EXPECT_THAT(Outcome(changed.dump()), HasSubstr(message));
  }
}

}  // namespace
}  // namespace leasekv::model
