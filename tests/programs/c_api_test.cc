#include <sys/wait.h>

#include <atomic>
#include <csignal>
#include <thread>

#include "leasekv/c.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

using testing::HasSubstr;

leasekv_bytes Bytes(std::string_view text) { return {text.data(), text.size()}; }
std::string Text(const leasekv_record& record) { return {record.value.data, record.value.size}; }

using Loading = std::function<int(leasekv_bytes* value)>;

int GetOrLoad(leasekv_client* client, leasekv_bytes key, Loading loading, leasekv_record* record,
              const leasekv_load* load = nullptr) {
  const leasekv_loader call = [](void* context, leasekv_bytes* value) {
    return (*static_cast<Loading*>(context))(value);
  };
  return leasekv_get_or_load(client, key, call, &loading, load, record);
}

Loading Giving(std::string_view text, int result = LEASEKV_OK) {
  return [=](leasekv_bytes* value) {
    *value = Bytes(text);
    return result;
  };
}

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

  // The value, or else the code.
  std::string Get() {
    const int code = leasekv_get(client, key, &record);
    return code == LEASEKV_OK ? Text(record) : std::to_string(code);
  }

  const std::string port = "--port=" + FreePort();
  Daemon server{{port}};
  leasekv_client* client = nullptr;
  leasekv_record record{};
  const leasekv_bytes key = Bytes("key");
};

TEST_F(CApi, AnAtomicBatch) {
  std::array<leasekv_atomic_write, 2> writes = {
      {{.key = key, .value = Bytes("first"), .ttl_ms = 3'600'000, .flags = 7},
       {.key = Bytes("other"), .kind = LEASEKV_ATOMIC_ADD}}};
  const auto write = [&] { return leasekv_write_atomically(client, writes.data(), writes.size()); };
  ASSERT_EQ(write(), LEASEKV_OK);
  writes[0].value = Bytes("second");
  EXPECT_EQ(write(), LEASEKV_ALREADY_EXISTS);
  EXPECT_EQ(Get(), "first");
  EXPECT_EQ(record.flags, 7);
  uint64_t ttl_ms = 0;
  EXPECT_EQ(leasekv_get_ttl(client, key, &ttl_ms), LEASEKV_OK);
  EXPECT_GT(ttl_ms, 3'000'000);

  const uint64_t version = record.version;
  writes[0].version = &version;
  writes[1].kind = 256;
  EXPECT_EQ(write(), LEASEKV_INVALID_ARGUMENT);
  EXPECT_THAT(leasekv_error(), HasSubstr("write 1 of the batch"));
  writes[1].kind = LEASEKV_ATOMIC_DELETE;
  EXPECT_EQ(write(), LEASEKV_OK);
  EXPECT_EQ(write(), LEASEKV_VERSION_MISMATCH);
  EXPECT_EQ(Get(), "second");
  EXPECT_EQ(leasekv_exists(client, Bytes("other")), LEASEKV_NOT_FOUND);

  writes[0].value = {nullptr, 1};
  EXPECT_EQ(write(), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(leasekv_write_atomically(client, nullptr, 1), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(leasekv_write_atomically(client, nullptr, 0), LEASEKV_OK);
}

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

TEST_F(CApi, GetOrLoadStoresOnlyWhatALoaderMade) {
  EXPECT_EQ(GetOrLoad(client, key, Giving("failed", -1000), &record), -1000);
  EXPECT_EQ(record.code, -1000);
  EXPECT_THAT(leasekv_error(), HasSubstr("the loader returned -1000"));
  EXPECT_EQ(leasekv_get_or_load(client, key, nullptr, nullptr, nullptr, &record),
            LEASEKV_INVALID_ARGUMENT);
  const leasekv_load too_long{.load_limit_ms = UINT32_MAX};
  EXPECT_EQ(GetOrLoad(client, key, Giving("late"), &record, &too_long), LEASEKV_INVALID_ARGUMENT);
  EXPECT_EQ(leasekv_exists(client, key), LEASEKV_NOT_FOUND);

  const leasekv_load load{.flags = 7};
  ASSERT_EQ(GetOrLoad(client, key, Giving("first"), &record, &load), LEASEKV_OK);
  EXPECT_EQ(Text(record), "first");
  ASSERT_EQ(GetOrLoad(client, key, Giving("second"), &record), LEASEKV_OK);
  EXPECT_EQ(Text(record), "first");
  EXPECT_EQ(Get(), "first");
  EXPECT_EQ(record.flags, 7);

  const leasekv_load brief{.ttl_ms = 1};
  EXPECT_EQ(GetOrLoad(client, Bytes("brief"), Giving(""), nullptr, &brief), LEASEKV_OK);
  EXPECT_TRUE(
      Eventually([&] { return leasekv_exists(client, Bytes("brief")) == LEASEKV_NOT_FOUND; }));
}

TEST_F(CApi, ALoaderMayUseTheClient) {
  ASSERT_EQ(leasekv_set(client, Bytes("name"), key, nullptr), LEASEKV_OK);
  ASSERT_EQ(leasekv_set(client, Bytes("source"), Bytes("copied"), nullptr), LEASEKV_OK);
  const auto copy = [&](leasekv_bytes* value) {
    leasekv_record source{};
    const int code = leasekv_get(client, Bytes("source"), &source);
    *value = source.value;
    return code;
  };
  ASSERT_EQ(leasekv_get(client, Bytes("name"), &record), LEASEKV_OK);
  ASSERT_EQ(GetOrLoad(client, record.value, copy, &record), LEASEKV_OK);
  EXPECT_EQ(Text(record), "copied");
  EXPECT_EQ(Get(), "copied");
}

TEST_F(CApi, HasRangesListsOfBuffersAndChains) {
  std::string memory = "abcdef";
  ASSERT_EQ(leasekv_register_buffer(client, memory.data(), memory.size()), LEASEKV_OK);
  const std::array<leasekv_bytes, 2> parts = {{{&memory[2], 4}, {memory.data(), 2}}};
  ASSERT_EQ(leasekv_set_from_parts(client, {}, key, parts.data(), 2, nullptr), LEASEKV_OK);
  ASSERT_EQ(leasekv_get_range(client, key, 3, 9, &record), LEASEKV_OK);
  EXPECT_EQ(Text(record), "fab");
  const std::array<void*, 2> buffers = {memory.data(), &memory[1]};
  const std::array<size_t, 2> sizes = {1, 5};
  ASSERT_EQ(leasekv_get_into_parts(client, key, buffers.data(), sizes.data(), 2, &record),
            LEASEKV_OK);
  EXPECT_EQ(memory.substr(0, record.value.size), "cdefab");

  const std::array keys = {Bytes("second"), Bytes("third")};
  EXPECT_EQ(leasekv_set_chain(client, {nullptr, 1}, keys.data(), keys.data(), 2, nullptr, nullptr),
            LEASEKV_INVALID_ARGUMENT);
  ASSERT_EQ(leasekv_set_chain(client, key, keys.data(), keys.data(), 2, nullptr, nullptr),
            LEASEKV_OK);
  double chained = 0;
  EXPECT_EQ(leasekv_stat(client, "chained_keys", &chained), LEASEKV_OK);
  EXPECT_EQ(chained, 3);
}

TEST_F(CApi, OneOfManyCallersLoads) {
  constexpr int kCallers = 4;
  std::atomic<int> calling = 0;
  std::atomic<int> loads = 0;
  const auto slow = [&](leasekv_bytes* value) {
    ++loads;
    EXPECT_TRUE(Eventually([&] { return calling == kCallers; }));
    SystemClock().SleepFor(50ms);
    return Giving("once")(value);
  };
  EXPECT_EQ(leasekv_exists(client, key), LEASEKV_NOT_FOUND);  // The server is now serving.
  const leasekv_load patient{.load_limit_ms = 120'000};
  std::array<std::jthread, kCallers> callers;
  for (std::jthread& caller : callers) {
    caller = std::jthread([&] {
      leasekv_client* own = nullptr;
      leasekv_record got{};
      EXPECT_EQ(leasekv_open(nullptr, server.address().c_str(), &own), LEASEKV_OK);
      ++calling;
      EXPECT_EQ(GetOrLoad(own, key, slow, &got, &patient), LEASEKV_OK);
      EXPECT_EQ(Text(got), "once");
      leasekv_close(own);
    });
  }
  for (std::jthread& caller : callers) caller.join();
  EXPECT_EQ(loads, 1);
}

TEST_F(CApi, AChildOfForkUsesAndClosesItsCopy) {
  ASSERT_EQ(leasekv_set(client, key, Bytes("parent"), nullptr), LEASEKV_OK);
  for (int i = 0; i < 100; ++i) ASSERT_EQ(Get(), "parent");  // Enough for the local cache.
  const pid_t child = fork();
  ASSERT_GE(child, 0);
  if (child == 0) {
    const bool right = Get() == "parent" &&
                       leasekv_set(client, key, Bytes("child"), nullptr) == LEASEKV_OK &&
                       Get() == "child";
    leasekv_close(client);
    _exit(right ? 0 : 1);
  }
  int status = -1;
  ASSERT_EQ(waitpid(child, &status, 0), child);
  EXPECT_EQ(status, 0);
  EXPECT_EQ(Get(), "child");
  EXPECT_EQ(leasekv_delete(client, key), LEASEKV_OK);
}

TEST_F(CApi, AClientOutlivesARestartWithItsBuffers) {
  std::array<char, 8> buffer{};
  ASSERT_EQ(leasekv_register_buffer(client, buffer.data(), buffer.size()), LEASEKV_OK);
  ASSERT_EQ(leasekv_set(client, key, Bytes("old"), nullptr), LEASEKV_OK);
  for (int i = 0; i < 100; ++i) ASSERT_EQ(Get(), "old");
  server.Stop(SIGKILL);
  const Daemon successor({port});

  leasekv_client* other = nullptr;
  ASSERT_EQ(leasekv_open(nullptr, successor.address().c_str(), &other), LEASEKV_OK);
  EXPECT_TRUE(
      Eventually([&] { return leasekv_set(other, key, Bytes("new"), nullptr) == LEASEKV_OK; }));
  leasekv_close(other);
  EXPECT_EQ(Get(), "new");
  ASSERT_EQ(leasekv_get_into(client, key, buffer.data(), buffer.size(), &record), LEASEKV_OK);
  EXPECT_EQ(Text(record), "new");
  EXPECT_EQ(leasekv_unregister_buffer(client, buffer.data(), buffer.size()), LEASEKV_OK);
}

TEST_F(CApi, TtlsRowsListingsAndDeletesOfManyKeys) {
  const std::array keys = {Bytes("a:1"), Bytes("a:2"), Bytes("b")};
  std::array<int32_t, 3> codes{};
  const leasekv_write write{.ttl_ms = 3'600'000};
  ASSERT_EQ(leasekv_set_batch(client, keys.data(), keys.data(), 3, &write, codes.data()),
            LEASEKV_OK);
  uint64_t number = 0;
  ASSERT_EQ(leasekv_get_ttl(client, keys[0], &number), LEASEKV_OK);
  EXPECT_THAT(number, testing::AllOf(testing::Gt(3'000'000), testing::Le(3'600'001)));
  double leases = -1;
  EXPECT_EQ(leasekv_lease_stat(client, keys[0], "read_leases", &leases), LEASEKV_OK);
  EXPECT_EQ(leases, 0);
  EXPECT_EQ(leasekv_backup(client, "name"), LEASEKV_INVALID_ARGUMENT);

  std::array<char, 9> rows{};
  std::array<leasekv_record, 3> records{};
  ASSERT_EQ(leasekv_register_buffer(client, rows.data(), rows.size()), LEASEKV_OK);
  ASSERT_EQ(leasekv_get_rows_into(client, keys.data(), 3, rows.data(), 3, records.data()),
            LEASEKV_OK);
  EXPECT_EQ(std::string(rows.data(), 7), "a:1a:2b");

  const leasekv_visitor count = [](void* context, leasekv_bytes) {
    return ++*static_cast<int*>(context);
  };
  int listed = 0;
  EXPECT_EQ(leasekv_list_keys(client, Bytes("a:"), count, &listed), LEASEKV_OK);
  EXPECT_EQ(listed, 2);
  EXPECT_EQ(leasekv_delete_batch(client, keys.data(), 1, codes.data()), LEASEKV_OK);
  EXPECT_EQ(leasekv_delete_prefix(client, Bytes("a:"), &number), LEASEKV_OK);
  EXPECT_EQ(number, 1);
  EXPECT_EQ(leasekv_exists_batch(client, keys.data(), 3, codes.data()), LEASEKV_OK);
  EXPECT_THAT(codes, testing::ElementsAre(LEASEKV_NOT_FOUND, LEASEKV_NOT_FOUND, LEASEKV_OK));
}

TEST_F(CApi, EachThreadOfAClientKeepsItsOwnRecord) {
  ASSERT_EQ(leasekv_set(client, key, Bytes("first"), nullptr), LEASEKV_OK);
  ASSERT_EQ(leasekv_get(client, key, &record), LEASEKV_OK);
  std::jthread([&] {
    leasekv_record own{};
    ASSERT_EQ(leasekv_set(client, key, Bytes("other"), nullptr), LEASEKV_OK);
    ASSERT_EQ(leasekv_get(client, key, &own), LEASEKV_OK);
    EXPECT_EQ(Text(own), "other");
  }).join();
  EXPECT_EQ(Text(record), "first");
}

}  // namespace
}  // namespace leasekv
