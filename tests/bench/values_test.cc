#include "bench/values.h"

#include <gtest/gtest.h>

#include <string>

namespace leasekv::bench {
namespace {

std::string ValueOf(std::string_view key, uint64_t stamp, size_t size) {
  std::string value(size, '\0');
  FillValue(key, stamp, value);
  return value;
}

TEST(ValuesTest, AcceptsEverySizeAndStamp) {
  for (size_t size = 0; size < 200; ++size) {
    EXPECT_TRUE(ValueIsIntact("user1", ValueOf("user1", ~size * 977, size))) << size;
  }
}

TEST(ValuesTest, CatchesAnyFlippedBit) {
  for (const size_t size : {1, 7, 15, 16, 17, 100}) {
    for (size_t bit = 0; bit < 8 * size; ++bit) {
      std::string value = ValueOf("user1", 5, size);
      value[bit / 8] ^= static_cast<char>(1 << (bit % 8));
      EXPECT_FALSE(ValueIsIntact("user1", value)) << size << " " << bit;
    }
  }
}

TEST(ValuesTest, CatchesAnotherKeysValue) {
  for (size_t size = 3; size < 40; ++size) {
    EXPECT_FALSE(ValueIsIntact("user1", ValueOf("user2", 5, size))) << size;
  }
}

TEST(ValuesTest, CatchesAValueCutShort) {
  const std::string value = ValueOf("user1", 5, 100);
  for (size_t size = 3; size < value.size(); ++size) {
    EXPECT_FALSE(ValueIsIntact("user1", value.substr(0, size))) << size;
  }
}

TEST(ValuesTest, CatchesAMixOfTwoWrites) {
  const std::string first = ValueOf("user1", 5, 100);
  const std::string second = ValueOf("user1", 6, 100);
  for (size_t cut = 1; cut < first.size(); ++cut) {
    EXPECT_FALSE(ValueIsIntact("user1", first.substr(0, cut) + second.substr(cut))) << cut;
  }
}

TEST(ValuesTest, CatchesReorderedPieces) {
  const std::string value = ValueOf("user1", 5, 192);
  EXPECT_FALSE(
      ValueIsIntact("user1", value.substr(0, 64) + value.substr(128) + value.substr(64, 64)));
}

}  // namespace
}  // namespace leasekv::bench
