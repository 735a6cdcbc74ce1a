#include "common/transport/openssl_call.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <pthread.h>

#include <atomic>
#include <thread>

#include "common/clock.h"

namespace leasekv {
namespace {

constexpr Duration kForkPoll = 50us;

// Counters take the place of a lock, because a child can reset them.
std::atomic<int> calls_under_way = 0;
std::atomic<int> forks_under_way = 0;

void AwaitZero(const std::atomic<int>& count) {
  while (count != 0) std::this_thread::sleep_for(kForkPoll);
}

void BeforeFork() {
  ++forks_under_way;
  AwaitZero(calls_under_way);
}

void AfterForkInParent() { --forks_under_way; }
void AfterForkInChild() { calls_under_way = forks_under_way = 0; }

// Registered at load time, so that no fork can race with the registration.
[[maybe_unused]] const int fork_handlers =
    pthread_atfork(BeforeFork, AfterForkInParent, AfterForkInChild);

}  // namespace

OpenSslCall::OpenSslCall() {
  for (++calls_under_way; forks_under_way != 0; ++calls_under_way) {
    --calls_under_way;
    AwaitZero(forks_under_way);
  }
  // No clean-up at exit, since a local cache's thread may still be using its connection then.
  OPENSSL_init_ssl(OPENSSL_INIT_NO_ATEXIT, nullptr);
}

OpenSslCall::~OpenSslCall() {
  ERR_clear_error();
  --calls_under_way;
}

std::string TakeOpenSslError() {
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  std::string text = reason != nullptr ? reason : "no reason given";
  ERR_clear_error();
  return text;
}

Status CannotStartTls() {
  return Error(Code::kUnavailable, "cannot start TLS: ", TakeOpenSslError(),
               "; check that OpenSSL's configuration allows TLS 1.3");
}

}  // namespace leasekv
