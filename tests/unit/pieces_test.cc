// The checksums of a long value's pieces, and what they spare a reader.

#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/rig.h"

namespace leasekv::proto {
namespace {

TEST(Pieces, HaveATableThatFitsInOneMessage) {
  EXPECT_EQ(Pieces(4096).table_bytes(), 0);
  EXPECT_EQ(Pieces(4097).table_bytes(), 8);
  EXPECT_EQ(Pieces(2 * kMiB + 1).table_bytes(), 33 * 8);
  EXPECT_EQ(Pieces(kMaxValueBytes).piece_bytes(), kMiB);
  for (size_t size = kMaxValueBytes; size > 0; size -= 1 + size / 50)
    ASSERT_LE(Pieces(size).table_bytes(), std::min(kMaxRequestBody, Pieces::kMaxCount * 8));
}

TEST(Pieces, HashAlikeHoweverTheBytesArrive) {
  Random random(1);
  for (const size_t size : {0, 1, 4096, 4097, 65'536, 65'537, 300'000}) {
    const std::string value = Pattern("key", size, size);
    std::string table(Pieces(size).table_bytes(), '\0');
    const uint64_t whole = HashValue(value, 7, table.data());
    ValueHasher hasher(size, 7);
    for (std::string_view rest = value; !rest.empty();) {
      const std::string_view part = rest.substr(0, random.Below(uint64_t{2} << random.Below(18)));
      hasher.Add(part);
      rest.remove_prefix(part.size());
    }
    EXPECT_EQ(hasher.Result(), whole) << size;
    EXPECT_EQ(hasher.table(), table) << size;
  }
}

class LongValue : public testing::Test {
 protected:
  LongValue() { EXPECT_OK(client->Set("key", value)); }

  const std::string value = Pattern("key", 1, 2 * kMiB);
  size_t bytes_read = 0;
  std::function<void(const RemoteRead&)> on_read = [](const RemoteRead&) {};
  Rig rig{32 * kMiB};
  const std::unique_ptr<Client> client = rig.NewClient({}, [this](const RemoteRead& read) {
    bytes_read += read.head.size() + read.tail.size();
    on_read(read);
  });
};

TEST_F(LongValue, ARangeFetchesOnlyItsPieces) {
  std::string range;
  ASSERT_OK(client->GetRange("key", kMiB - 10, 20, &range));
  EXPECT_EQ(range, value.substr(kMiB - 10, 20));
  EXPECT_LT(bytes_read, 129 * kKiB);
  EXPECT_EQ(Stat(*client, "served_gets"), 0);
}

TEST_F(LongValue, ARangeNoticesAWrongByteInAnyOfItsReads) {
  // The bytes before the range, the range, those after it, and the table.
  for (int spoiled = 0; spoiled < 4; ++spoiled) {
    int tails = 0;
    on_read = [&](const RemoteRead& read) {
      if (!read.tail.empty() && tails++ % 4 == spoiled) read.tail.back() ^= 1;
    };
    std::string range;
    ASSERT_OK(client->GetRange("key", 100'000, 20, &range));
    EXPECT_EQ(range, value.substr(100'000, 20));
    EXPECT_EQ(Stat(*client, "served_gets"), spoiled + 1);
  }
}

TEST_F(LongValue, ARangeIsNeverOfOneValueUnderAnothersVersion) {
  const auto writer = rig.NewClient();
  const std::string other = Pattern("key", 2, value.size());
  on_read = [&, is_first = true](const RemoteRead&) mutable {
    if (!std::exchange(is_first, false)) return;
    EXPECT_OK(writer->Set("key", other));
    EXPECT_OK(writer->Set("key", other));  // Back at its first address.
  };
  std::string range;
  RecordInfo info;
  ASSERT_OK(client->GetRange("key", 5, 20, &range, &info));
  EXPECT_EQ(range, other.substr(5, 20));
  EXPECT_EQ(info.version, InfoOf(*writer, "key").version);
}

TEST(LongestPrefix, OfAThousandPagesSendsNothingAndReadsLittle) {
  Rig rig(32 * kMiB);
  const auto writer = rig.NewClient();
  std::vector<std::string> names(1001);
  for (size_t i = 0; i < names.size(); ++i) names[i] = StrCat("page", i);
  for (size_t i = 0; i < 1000; ++i) ASSERT_OK(writer->Set(names[i], std::string(20'000, 'v')));
  size_t bytes_read = 0;
  const auto client = rig.NewClient(
      {}, [&](const RemoteRead& read) { bytes_read += read.head.size() + read.tail.size(); });
  ASSERT_OK(client->Exists(names[0]));
  const uint64_t sent = rig.messages_sent;
  size_t count = 0;
  ASSERT_OK(
      client->LongestPrefix(std::vector<std::string_view>(names.begin(), names.end()), &count));
  EXPECT_EQ(count, 1000);
  EXPECT_EQ(rig.messages_sent, sent);
  EXPECT_LT(bytes_read, 1000 * 300);
}

}  // namespace
}  // namespace leasekv::proto
