// libFuzzer's entry. LEASEKV_FUZZ names the target, so that one program serves for all.

#include <cstdlib>
#include <iostream>
#include <map>

#include "tests/fuzz/targets.h"

namespace leasekv::fuzz {

void Require(bool holds, std::string_view what) {
  if (holds) return;
  std::cerr << "it is not so that " << what << "\n";
  std::abort();
}

namespace {

auto ChosenTarget() {
  const std::map<std::string_view, void (*)(FuzzedDataProvider&)> targets = {
      {"requests", Requests},
      {"memcached", Memcached},
      {"replies", Replies},
      {"records", Records},
      {"workloads", Workloads},
      {"traces", Traces},
      {"etcd", Etcd},
      {"stored", Stored},
      {"restart", Restart},
      {"redis", Redis},
      {"redis_commands", RedisCommands},
      {"redis_parser", RedisParser},
      {"transactions", Transactions}};
  const char* name = std::getenv("LEASEKV_FUZZ");
  Require(name != nullptr && targets.contains(name), "LEASEKV_FUZZ names a target");
  return targets.at(name);
}

}  // namespace
}  // namespace leasekv::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const auto target = leasekv::fuzz::ChosenTarget();
  FuzzedDataProvider input(data, size);
  target(input);
  return 0;
}
