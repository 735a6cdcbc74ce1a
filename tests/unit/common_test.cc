#include <sys/stat.h>

#include "common/base64.h"
#include "common/files.h"
#include "common/hash.h"
#include "common/huge_pages.h"
#include "common/log_scale.h"
#include "common/secret.h"
#include "common/transport/endpoint.h"
#include "common/units.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

using namespace std::string_literals;

TEST(Units, ReadsSizesAsPeopleWriteThem) {
  EXPECT_EQ(*ParseSize("4096"), 4096);
  EXPECT_EQ(*ParseSize("256MiB"), 256 * kMiB);
  EXPECT_EQ(*ParseSize(" 1.5 gib\r"), 3 * kGiB / 2);
  EXPECT_EQ(*ParseSize("64k"), 64 * kKiB);
  EXPECT_EQ(*ParseSize("2MB"), 2'000'000);
  for (const char* bad : {"", "MiB", "-1", "1,5GiB", "12 parsecs", "nan", "inf", "1e30"}) {
    EXPECT_THAT(ParseSize(bad).status(), Is(Code::kInvalidArgument, "like 4096")) << bad;
  }
}

TEST(Units, ADurationNeedsItsUnit) {
  EXPECT_EQ(*ParseDuration("50ms"), 50ms);
  EXPECT_EQ(*ParseDuration("1.5h"), 90min);
  EXPECT_EQ(*ParseDuration("0"), 0ns);
  for (const char* bad : {"", "5", "-1s", "1000000d"}) {
    EXPECT_THAT(ParseDuration(bad).status(), Is(Code::kInvalidArgument, "with a unit")) << bad;
  }
}

TEST(Units, PrintsTheLargestUnit) {
  EXPECT_EQ(FormatSize(0), "0B");
  EXPECT_EQ(FormatSize(1023), "1023B");
  EXPECT_EQ(FormatSize(1536 * kKiB), "1.5MiB");
  EXPECT_EQ(FormatDuration(2500us), "2.5ms");
}

TEST(Text, ForeignBytesStayText) {
  EXPECT_EQ(Quote("a\n\x1b[2J\0\xff"s), R"('a\x0a\x1b[2J\x00\xff')");
  EXPECT_LT(Quote(std::string(100'000, 'x')).size(), 300);
}

TEST(LogScale, BracketsEveryValueClosely) {
  using Scale = LogScale<5>;
  for (uint64_t value = 0; value < (uint64_t{1} << 40); value += 1 + value / 1000) {
    const uint64_t below = Scale::Value(Scale::Floor(value));
    const uint64_t above = Scale::Value(Scale::Ceil(value));
    ASSERT_LE(below, value);
    ASSERT_GE(above, value);
    ASSERT_LE(above - below, value / 32);
  }
}

TEST(Secrets, MatchOnlyWhole) {
  EXPECT_TRUE(SecretsMatch("abc", "abc"));
  for (const char* wrong : {"", "ab", "abd", "abcabc"}) EXPECT_FALSE(SecretsMatch(wrong, "abc"));
}

TEST(Addresses, TakeEveryUsualForm) {
  const auto parsed = [](const char* address) {
    const HostPort result = Must(ParseHostPort(address, 7));
    return StrCat(result.host, " ", result.port);
  };
  EXPECT_EQ(parsed("cache-1"), "cache-1 7");
  EXPECT_EQ(parsed("127.0.0.1:80"), "127.0.0.1 80");
  EXPECT_EQ(parsed("::1"), "::1 7");
  EXPECT_EQ(parsed("[::1]"), "::1 7");
  EXPECT_EQ(parsed("[::1]:80"), "::1 80");
  for (const char* bad : {"", ":", ":80", "a:", "a:0", "a:65536", "a:8o", "tcp://a:80", "[::1"}) {
    EXPECT_THAT(ParseHostPort(bad, 7).status(), Is(Code::kInvalidArgument, "HOST:PORT")) << bad;
  }
}

TEST(Addresses, KnowLoopback) {
  const auto loopback = [](const char* host) {
    return Must(Endpoint::Resolve({host, 1})).front().IsLoopback();
  };
  for (const char* host : {"127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"}) {
    EXPECT_TRUE(loopback(host)) << host;
  }
  for (const char* host : {"0.0.0.0", "::", "192.0.2.1", "::ffff:192.0.2.1"}) {
    EXPECT_FALSE(loopback(host)) << host;
  }
}

TEST(TokenFiles, ReadAlikeHoweverSaved) {
  for (const std::string& saved :
       {"key"s, "key\n"s, "key\r\nold\r\n"s, "key\r\n\r\n"s, "\xEF\xBB\xBF key\r"s}) {
    EXPECT_EQ(Must(ReadTokenFile(TempFile(saved).path())), "key");
  }
  for (const char* bad : {"", " \n", "one\ntwo\nthree"}) {
    EXPECT_THAT(ReadTokenFile(TempFile(bad).path()).status(),
                Is(Code::kInvalidArgument, "one line"));
  }
  EXPECT_THAT(ReadTokenFile(TempFile("\xFF\xFEk\0e\0y\0\r\0\n\0"s).path()).status(),
              Is(Code::kInvalidArgument, "UTF-16 or not text at all; save it as UTF-8"));
  EXPECT_THAT(ReadTokenFile("/dev/zero").status(), Is(Code::kInvalidArgument, "larger than"));
}

TEST(Base64, MatchesTheVectorsOfRfc4648) {
  const std::pair<std::string, std::string> vectors[] = {
      {"", ""},        {"f", "Zg=="},          {"fo", "Zm8="},
      {"foo", "Zm9v"}, {"foobar", "Zm9vYmFy"}, {"\0\xFB\xFF\0"s, "APv/AA=="}};
  for (const auto& [bytes, text] : vectors) {
    EXPECT_EQ(EncodeBase64(bytes), text);
    EXPECT_EQ(DecodeBase64(text), bytes);
  }
}

TEST(Base64, RefusesBadLengthsCharactersAndPadding) {
  for (const char* text : {"Z", "Zg", "Zg=", "Z===", "====", "Zg=v", "Zg==Zm9v", "    Zm9v",
                           "Zm9v\r\n\r\n", "    ", "Zm9v----", " Zg=", "Zg =", "Zm-_"}) {
    EXPECT_EQ(DecodeBase64(text), std::nullopt) << Escape(text);
  }
  int accepted = 0;
  for (int byte = 0; byte < 256; ++byte) {
    accepted += DecodeBase64("Zm"s + static_cast<char>(byte) + "v").has_value() ? 1 : 0;
  }
  EXPECT_EQ(accepted, 64);
}

TEST(Hash, IsTheSameInlineInOneCallAndInParts) {
  std::string bytes;
  for (size_t size = 0; size < 5000; size += 1 + size / 20) {
    while (bytes.size() < size) bytes += static_cast<char>(bytes.size() * 37 >> 2);
    Hasher hasher(7);
    hasher.Add(std::string_view(bytes).substr(0, size / 3));
    hasher.Add(std::string_view(bytes).substr(size / 3));
    ASSERT_EQ(Hash(bytes, 7), XXH3_64bits_withSeed(bytes.data(), size, 7)) << size;
    ASSERT_EQ(hasher.TakeResult(), Hash(bytes, 7)) << size;
  }
}

TEST(HugePager, LeavesTheContentAndTakesNoMemoryThatIsUnused) {
  const SharedMemory memory =
      Must(SharedMemory::Create("test", 8 * HugePageBytes() + 1, Mapping::Access::kRead));
  const Mapping reader = Must(Mapping::OfSealedFile(memory.file, Mapping::Access::kRead));
  EXPECT_EQ(reinterpret_cast<uintptr_t>(reader.data()) % HugePageBytes(), 0);
  std::fill_n(memory.mapping.data(), 2 * HugePageBytes(), 'x');
  HugePager(memory).MergeWhatIsUsed();
  struct stat info {};
  ASSERT_EQ(fstat(memory.file.get(), &info), 0);
  EXPECT_EQ(info.st_blocks * 512, 2 * HugePageBytes());
  EXPECT_EQ(std::count(reader.data(), reader.data() + reader.size(), 'x'), 2 * HugePageBytes());
  EXPECT_THAT(reader.PreferNode(1023), Is(Code::kInvalidArgument, "NUMA node 1023"));
}

}  // namespace
}  // namespace leasekv
