// The programs as a user meets them: flags, exit statuses and messages.

#include <csignal>
#include <nlohmann/json.hpp>

#include "common/transport/verbs.h"
#include "common/units.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

using testing::HasSubstr;
using testing::Not;

struct Outcome {
  int status;
  std::string output;
  std::string errors;
};

Outcome RunProgram(std::vector<std::string> command, std::string input = "") {
  Process process(std::move(command), {.input = std::move(input)});
  const int status = process.Wait();
  return {status, process.output(), process.errors()};
}

Outcome Cli(const Daemon& server, std::vector<std::string> words, std::string input = "") {
  words.insert(words.begin(), {"leasekv-cli", "--server", server.address(), "--timeout=60s"});
  return RunProgram(std::move(words), std::move(input));
}

void ExpectError(const Outcome& outcome, const std::string& message) {
  EXPECT_EQ(outcome.status, 2) << message;
  EXPECT_THAT(outcome.errors, HasSubstr(message));
}

TEST(ServerProgram, ABadFlagGetsItsCauseAndCure) {
  const std::vector<std::pair<const char*, const char*>> cases = {
      {"--memroy=1GiB", "did you mean --memory?"},
      {"--memory=lots", "--memory: 'lots' is not a size; write it like"},
      {"--memory=256", "--memory must be from 1MiB to"},
      {"--memory=900TiB", "on this host"},
      {"--memory", "flag '--memory' is missing its argument"},
      {"--port=70000", "--port must be from 0 to 65535"},
      {"--threads=0", "--threads must be from 1 to 256"},
      {"--threads=-1", "illegal value '-1' specified for uint32 flag 'threads'"},
      {"--policy=lru", "--policy takes "},
      {"--lease_term=5", "--lease_term takes auto, or a duration from 1ms to 24h"},
      {"--lease_target=99%", "--lease_target takes auto, 1% to 86%"},
      {"--lease_target=1GiB", "or a size up to"},
      {"--max_read_lease=2m", "--max_read_lease takes 0, or a duration from 1ms to 60s"},
      {"--max_read_lease=soon", "--max_read_lease takes 0, or a duration from 1ms to 60s"},
      {"--read_lease_term=2s", "from 1ms to --max_read_lease (1s)"},
      {"--numa_node=4000", "--numa_node"},
      {"--rdma_traffic_class=256", "from 0 to 255"},
      {"--rdma=maybe", "--rdma takes auto, on or off"},
      {"--bind=0.0.0.0", "add --auth_token_file=FILE, or --insecure"},
      {"--bind=127.0.0.1:80", "use --port"},
      {"--auth_token_file=/no/such/file", "No such file or directory; check the path"},
      {"--auth_token_file=", "--auth_token_file is empty"},
      {"--admin_token_file=", "--admin_token_file is empty"},
      {"--bind=", "--bind is empty"},
      {"--logtostderr", "unknown flag '--logtostderr'"},
      {"--undefok=memroy", "unknown flag '--undefok'"},
      {"--flagfile", "give --flagfile=FILE"},
      {"--flagfile=/no/such/file", "No such file or directory; check the path"},
      {"start", "unexpected argument 'start'"},
  };
  for (const auto& [flag, message] : cases) {
    ExpectError(RunProgram({"leasekv-server", "--port=0", flag}), message);
  }
}

TEST(ServerProgram, NoLineOfAFlagFileIsIgnored) {
  const std::vector<std::pair<std::string, const char*>> cases = {
      {"# a note\n--memroy=1GiB\n", "line 2: unknown flag '--memroy'; did you mean --memory?"},
      {"--memory 1GiB\n", "line 1: unknown flag '--memory 1GiB'"},
      {"--data_dir\n--threads=2\n", "line 1: --data_dir needs a value"},
      {"leasekv-cli\n--threads=2\n", "line 1: unknown flag"},
      {"--flagfile=other\n", "line 1: give --flagfile=FILE on the command line"},
      {"--threads=many\n", "illegal value 'many'"},
      {"\xEF\xBB\xBFthreads = 0\r\n", "--threads must be from 1"},
      {std::string("\xFF\xFE-\0-\0", 6), "save it as UTF-8"},
  };
  for (const auto& [content, message] : cases) {
    const TempFile flags(content);
    ExpectError(RunProgram({"leasekv-server", "--port=0", "--flagfile", flags.path()}), message);
  }
}

TEST(ServerProgram, TheLastSettingOfAFlagWins) {
  const TempFile flags("--threads=0\n--port=70000\n");
  const std::string file = "--flagfile=" + flags.path();
  ExpectError(RunProgram({"leasekv-server", file, "--port=0"}), "--threads must be");
  ExpectError(RunProgram({"leasekv-server", "--port=0", file, "--threads=1"}), "--port must be");
}

TEST(ServerProgram, APortInUseIsRefusedAndItsOwnerCarriesOn) {
  Daemon first({});
  ExpectError(RunProgram({"leasekv-server", "--port=" + first.port()}), "choose another --port");
  EXPECT_EQ(Cli(first, {"stats"}).status, 0);
  EXPECT_EQ(first.Stop(SIGTERM), 0);
  EXPECT_THAT(first.errors(), HasSubstr("stopping on SIGTERM"));
}

TEST(ServerProgram, SaysWhyItCannotOfferRdma) {
  const char* why = verbs::Devices().ok() ? "--bind the address of an RDMA interface"
                                          : "no RDMA device (ibv_devices lists them); load the";
  ExpectError(RunProgram({"leasekv-server", "--port=0", "--rdma=on"}), why);
  const Daemon server({});
  ExpectError(Cli(server, {"--transport=rdma", "stats"}), why);
  for (const char* transport : {"--transport=shm", "--transport=tcp"}) {
    EXPECT_EQ(Cli(server, {transport, "stats"}).errors, "");
  }
}

TEST(ServerProgram, TakesItsSettingsFromFilesSavedOnWindows) {
  const TempFile token("\xEF\xBB\xBFsesame\r\n");
  const TempFile flags(
      "\xEF\xBB\xBF# settings\r\n--lease_term = 90s \r\n\r\n--lease_target=4MiB\r\n"
      "--auth_token_file=" +
      token.path() + "\r\n");
  const Daemon server({"--flagfile=" + flags.path()});
  ExpectError(Cli(server, {"stats"}), "the server needs a token");
  const TempFile clean_token("sesame");
  const auto stats = nlohmann::json::parse(
      Cli(server, {"--auth_token_file=" + clean_token.path(), "stats", "--json"}).output);
  EXPECT_EQ(stats.at("lease_term_s"), 90);
  EXPECT_NEAR(stats.at("target_leased_bytes"), 4 * kMiB, 1);
  for (const char* name : {"records", "leased_bytes", "evictions", "refused"})
    EXPECT_EQ(stats.at(name), 0);
  EXPECT_GT(stats.at("capacity_bytes"), 14 * kMiB);
}

TEST(Programs, HelpShowsTheirOwnFlagsAndAnExample) {
  for (const char* program : {"leasekv-server", "leasekv-cli", "leasekv-bench"}) {
    const Outcome help = RunProgram({program, "--help"});
    EXPECT_EQ(help.status, 0);
    EXPECT_EQ(RunProgram({program, "--version"}).status, 0);
    EXPECT_THAT(help.output, testing::AllOf(HasSubstr("Example"), HasSubstr("--auth_token_file"),
                                            Not(HasSubstr("logtostderr"))));
  }
}

TEST(CliProgram, RunsEveryCommand) {
  const Daemon server({});
  const std::string binary = Pattern("key", 1, 100'000);
  EXPECT_EQ(Cli(server, {"get", "key"}).status, 1);
  EXPECT_EQ(Cli(server, {"set", "key", "-"}, binary).status, 0);
  EXPECT_TRUE(Cli(server, {"get", "key"}).output == binary);
  EXPECT_EQ(Cli(server, {"add", "key", "v"}).status, 1);
  const std::string version =
      nlohmann::json::parse(Cli(server, {"info", "key", "--json"}).output).at("version");
  EXPECT_EQ(Cli(server, {"cas", "key", "-5", version}).status, 0);
  EXPECT_EQ(Cli(server, {"cas", "key", "late", version}).status, 1);
  EXPECT_EQ(Cli(server, {"get", "key"}).output, "-5");
  EXPECT_EQ(Cli(server, {"touch", "key", "1us"}).status, 0);
  EXPECT_EQ(Cli(server, {"exists", "key"}).status, 1);
  EXPECT_EQ(Cli(server, {"set", "--", "--key", "v"}).status, 0);
  EXPECT_EQ(Cli(server, {"set", "-1", "--ttl", "1h", "--", "--help"}).status, 0);
  EXPECT_EQ(Cli(server, {"get", "--transport", "tcp", "-1"}).output, "--help");
  EXPECT_EQ(Cli(server, {"del", "--", "--key"}).status, 0);
  EXPECT_EQ(Cli(server, {"del", "--", "--key"}).status, 1);
  EXPECT_EQ(Cli(server, {"set", "key", "v", "--ttl=1h"}).status, 0);
  EXPECT_EQ(Cli(server, {"flush"}).status, 0);
  EXPECT_EQ(Cli(server, {"get", "key"}).status, 1);
}

TEST(CliProgram, AnErrorIsNeverTakenForAMiss) {
  Daemon server({});
  ExpectError(Cli(server, {"gte", "key"}), "did you mean get?");
  ExpectError(Cli(server, {"get"}), "usage: leasekv-cli get KEY");
  ExpectError(Cli(server, {"get", "key", "--trasnport=tcp"}), "did you mean --transport?");
  ExpectError(Cli(server, {"keys", "--count=many"}), "illegal value 'many'");
  ExpectError(Cli(server, {"get", "key", "--timeout"}), "missing its argument");
  ExpectError(Cli(server, {"get", "key", "--transport=udp"}), "use auto, shm, rdma or tcp");
  ExpectError(Cli(server, {"get", std::string(1025, 'k')}), "1 to 1024 bytes");
  ExpectError(Cli(server, {"set", "key", "v", "--ttl=10"}), "with a unit");
  server.Stop(SIGKILL);
  ExpectError(Cli(server, {"get", "key"}), "check that the server is running");
}

TEST(Example, RunsAndBringsNoFlagOrLogLibrary) {
  const Daemon server({});
  EXPECT_EQ(RunProgram({"leasekv-example", server.address()}).output, "hello over shm\n");
  EXPECT_THAT(
      RunProgram({"ldd", LEASEKV_BIN_DIR "/leasekv-example"}).output,
      testing::AllOf(HasSubstr("libibverbs"), Not(HasSubstr("gflags")), Not(HasSubstr("glog"))));
}

}  // namespace
}  // namespace leasekv
