// What LLM servers need: ranges, lists of buffers, look-ups of a prefix, chains and the disk cache.

#include <filesystem>

#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

TEST_P(Conformance, ARangeIsThatPartOfTheValueWhereverItsEdgesFall) {
  Start();
  const auto client = Connect();
  constexpr size_t kPiece = 64 * kKiB;
  for (const size_t size : {0UL, 100UL, 600UL, 4096UL, 4097UL, 3 * kPiece + 1}) {
    const std::string value = Pattern("key", size, size);
    ASSERT_OK(client->Set("key", value, {.flags = size == 600 ? 7U : 0U}));
    for (const size_t offset : {0UL, 1UL, kPiece, size / 2, size, UINT64_MAX}) {
      for (const size_t length : {0UL, 1UL, kPiece, UINT64_MAX}) {
        std::string range = "old";
        RecordInfo info;
        ASSERT_OK(client->GetRange("key", offset, length, &range, &info));
        ASSERT_TRUE(range == value.substr(std::min(offset, size), length))
            << size << " " << offset << " " << length;
        ASSERT_EQ(info.flags, size == 600 ? 7 : 0);
      }
    }
  }
  std::string range = "old";
  EXPECT_THAT(client->GetRange("absent", 0, 1, &range), Is(Code::kNotFound));
  EXPECT_EQ(range, "");
  EXPECT_EQ(Stat(*client, "served_gets") == 0, one_sided());
}

TEST_P(Conformance, ARangeNeitherFillsNorUsesTheLocalCache) {
  Start();
  Options options;
  ASSERT_OK(LocalCache::Create({}, &options.local_cache));
  const auto client = Connect(options);
  ASSERT_OK(client->Set("key", "abcdef"));
  ASSERT_TRUE(Eventually([&] {
    for (int i = 0; i < 50; ++i) {
      std::string range;
      EXPECT_OK(client->GetRange("key", 2, 2, &range));
      EXPECT_EQ(range, "cd");
      EXPECT_EQ(ValueOf(*client, "key"), "abcdef");
    }
    return client->counters().local_hits > 50;
  }));
}

TEST_P(Conformance, AListOfBuffersHoldsOneValueHoweverItIsCut) {
  Start();
  std::string memory(2 * kMiB, '#');
  const auto client = Connect();
  ASSERT_OK(client->RegisterBuffer(memory));
  const std::vector<std::vector<size_t>> cuts = {
      {3, 0, 40}, {700, 5}, {10, 20'000, 1}, {200 * kKiB, 100 * kKiB + 1, 150 * kKiB}};
  for (const std::vector<size_t>& sizes : cuts) {
    // They lie in the opposite order, with a byte between.
    std::vector<std::span<char>> parts;
    std::string value;
    char* end = memory.data() + memory.size();
    for (const size_t size : sizes) {
      const std::string part = Pattern("part", value.size(), size);
      parts.emplace_back(end -= size + 1, size);
      std::ranges::copy(part, end);
      value += part;
    }
    ASSERT_OK(client->SetFromParts("key",
                                   std::vector<std::span<const char>>(parts.begin(), parts.end())));
    ASSERT_TRUE(ValueOf(*client, "key") == value);
    const std::string expected = memory;
    for (const std::span<char> part : parts) std::ranges::fill(part, '#');
    const GetIntoResult got = client->GetIntoParts("key", parts);
    ASSERT_OK(got.status);
    EXPECT_TRUE(got.size == value.size() && memory == expected);
    EXPECT_EQ(Stat(*client, "served_gets") == 0, one_sided());
    if (&sizes != &cuts.back()) continue;
    parts.back() = parts.back().subspan(1);
    EXPECT_THAT(client->GetIntoParts("key", parts).status, Is(Code::kInvalidArgument, "only"));
  }
  std::string other(10, 'o');
  EXPECT_THAT(client->GetIntoParts("key", std::array{std::span(memory), std::span(other)}).status,
              Is(Code::kInvalidArgument, "RegisterBuffer"));
}

TEST_P(Conformance, TheAsynchronousClientHasRangesListsAndChains) {
  Start();
  std::string memory = "abcdef";
  const auto client = ConnectAsync();
  const auto expect_ok = [](const Status& status) { EXPECT_OK(status); };
  std::vector<std::string> seen;
  ASSERT_OK(client->RegisterBuffer(memory, expect_ok));
  const std::span<char> bytes = memory;
  ASSERT_OK(client->SetFromParts("key", {bytes.last(4), bytes.first(2)}, expect_ok,
                                 {.after = std::string("a key that is soon gone")}));
  ASSERT_OK(
      client->GetRange("key", 3, 9, [&](const GetResult& got) { seen.push_back(got.value); }));
  ASSERT_OK(client->SetBatch({{"x", ""}, {"y", ""}}, nullptr, {.after = "key", .chain = true}));
  client->Drain();
  ASSERT_OK(client->GetIntoParts("key", {bytes.first(1), bytes.last(5)},
                                 [&](const GetIntoResult&) { seen.push_back(memory); }));
  client->Drain();
  EXPECT_THAT(seen, testing::ElementsAre("fab", "cdefab"));
  EXPECT_EQ(Stat(*Connect(), "chained_keys"), 4);
}

TEST_P(Conformance, ADiskCacheServesThreeTimesTheMemory) {
  const TempFolder folder;
  Start({.memory_bytes = kMiB, .disk_cache = {{folder.path(), 4 * kMiB}}});
  const auto client = Connect();
  std::vector<std::string> names;
  const auto value_of = [](size_t i) { return Pattern("page", i, i % 2 == 0 ? 500 : 90'000); };
  for (size_t i = 0; i < 70; ++i)
    ASSERT_OK(client->Set(names.emplace_back(StrCat(i)), value_of(i)));
  const std::vector<std::string_view> keys(names.begin(), names.end());
  size_t present = 0;
  ASSERT_OK(client->LongestPrefix(keys, &present));
  EXPECT_EQ(present, keys.size());
  EXPECT_EQ(Stat(*client, "cache_dir_reads"), 0);

  std::vector<GetResult> results;
  client->GetBatch(keys, &results);
  for (size_t i = 0; i < keys.size(); ++i) ASSERT_TRUE(results[i].value == value_of(i)) << i;
  EXPECT_GT(Stat(*client, "cache_dir_reads"), 40);
  EXPECT_TRUE(std::filesystem::is_empty(folder.path()));
}

}  // namespace
}  // namespace leasekv
