#include "leasekv/c.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

using testing::HasSubstr;

leasekv_bytes Bytes(std::string_view text) { return {text.data(), text.size()}; }
std::string Text(const leasekv_record& record) { return {record.value.data, record.value.size}; }

class CApi : public testing::Test {
 protected:
  void SetUp() override {
    leasekv_options* options = leasekv_options_new();
    EXPECT_EQ(leasekv_options_set(options, "timeout", "60s"), LEASEKV_OK);
    EXPECT_EQ(leasekv_options_set(options, "local_cache", "1MiB"), LEASEKV_OK);
    EXPECT_EQ(leasekv_options_set(options, "colour", "red"), LEASEKV_INVALID_ARGUMENT);
    EXPECT_THAT(leasekv_error(), HasSubstr("'colour' is not an option"));
    EXPECT_EQ(leasekv_open(options, server.address().c_str(), &client), LEASEKV_OK);
    leasekv_options_free(options);
  }
  ~CApi() override { leasekv_close(client); }

  Daemon server{{}};
  leasekv_client* client = nullptr;
  leasekv_record record{};
  const leasekv_bytes key = Bytes("key");
};

TEST_F(CApi, SingleKeys) {
  EXPECT_STREQ(leasekv_transport(client), "shm");
  const leasekv_write write{.ttl_ms = 3'600'000, .flags = 7, .lease_for_ms = 100};
  EXPECT_EQ(leasekv_add(client, key, Bytes("key"), &write), LEASEKV_OK);
  EXPECT_EQ(leasekv_add(client, key, Bytes("late"), nullptr), LEASEKV_ALREADY_EXISTS);
  ASSERT_EQ(leasekv_get(client, key, &record), LEASEKV_OK);
  ASSERT_EQ(leasekv_get_and_touch(client, record.value, 0, &record), LEASEKV_OK);
  EXPECT_EQ(record.flags, 7);
  EXPECT_EQ(leasekv_compare_and_set(client, key, Bytes("2"), record.version, nullptr), LEASEKV_OK);
  EXPECT_EQ(leasekv_compare_and_set(client, key, {}, record.version, nullptr),
            LEASEKV_VERSION_MISMATCH);
  EXPECT_EQ(leasekv_append(client, key, Bytes("3")), LEASEKV_OK);
  EXPECT_EQ(leasekv_prepend(client, key, Bytes("1")), LEASEKV_OK);
  uint64_t count = 0;
  EXPECT_EQ(leasekv_increment(client, key, 7, nullptr), LEASEKV_OK);
  EXPECT_EQ(leasekv_decrement(client, key, 30, &count), LEASEKV_OK);
  EXPECT_EQ(count, 100);
  EXPECT_EQ(leasekv_touch(client, key, UINT64_MAX), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(leasekv_delete(client, key), LEASEKV_OK);
  EXPECT_EQ(leasekv_exists(client, key), LEASEKV_NOT_FOUND);
  EXPECT_EQ(leasekv_set(client, key, {nullptr, 1}, nullptr), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(leasekv_get(nullptr, key, &record), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(record.code, LEASEKV_INVALID_ARGUMENT);
  EXPECT_THAT(leasekv_version(), testing::MatchesRegex("[0-9]+[.][0-9]+[.][0-9]+"));
}

TEST_F(CApi, BatchesAndBuffers) {
  const std::array keys = {key, Bytes(""), Bytes("absent")};
  const std::array values = {Bytes("value"), Bytes("refused")};
  std::array<int32_t, 2> codes{};
  EXPECT_EQ(leasekv_set_batch(client, keys.data(), values.data(), 2, nullptr, codes.data()),
            LEASEKV_INVALID_ARGUMENT);
  EXPECT_THAT(codes, testing::ElementsAre(LEASEKV_OK, LEASEKV_INVALID_ARGUMENT));
  const std::array wanted = {key, keys[2], key};
  std::array<leasekv_record, 3> records{};
  EXPECT_EQ(leasekv_get_batch(client, wanted.data(), 3, records.data()), LEASEKV_OK);
  EXPECT_EQ(records[1].code, LEASEKV_NOT_FOUND);
  EXPECT_EQ(Text(records[2]), "value");
  size_t present = 0;
  EXPECT_EQ(leasekv_longest_prefix(client, wanted.data(), 3, 100, &present), LEASEKV_OK);
  EXPECT_EQ(present, 1);

  std::array<char, 8> buffer{};
  EXPECT_EQ(leasekv_get_into(client, key, buffer.data(), 8, &record), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(leasekv_register_buffer(client, buffer.data(), 8), LEASEKV_OK);
  EXPECT_EQ(leasekv_register_buffer(client, buffer.data(), 8), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(leasekv_register_buffer(client, &buffer[7], 1), LEASEKV_INVALID_ARGUMENT);
  EXPECT_THAT(leasekv_error(), HasSubstr("registered already"));
  EXPECT_EQ(leasekv_get_into(client, key, buffer.data(), 2, &record), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(record.value.size, 5);
  ASSERT_EQ(leasekv_get_into(client, key, buffer.data(), 8, &record), LEASEKV_OK);
  EXPECT_EQ(Text(record), "value");
  EXPECT_EQ(leasekv_get_into(client, keys[2], buffer.data(), 8, nullptr), LEASEKV_NOT_FOUND);
  EXPECT_EQ(leasekv_unregister_buffer(client, buffer.data(), 8), LEASEKV_OK);

  double stored = -1;
  EXPECT_EQ(leasekv_flush(client), LEASEKV_OK);
  EXPECT_EQ(leasekv_stat(client, "records", &stored), LEASEKV_OK);
  EXPECT_EQ(stored, 0);
}

}  // namespace
}  // namespace leasekv
