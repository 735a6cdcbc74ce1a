#include "common/transport/resolver.h"

#include <arpa/inet.h>
#include <dlfcn.h>

#include <condition_variable>
#include <map>
#include <mutex>

#include "common/fork.h"
#include "common/thread.h"
#include "common/units.h"

namespace leasekv {
namespace {

using Addresses = Result<std::vector<Endpoint>>;

// A result that arrives after its callers have timed out is kept this long for the next caller.
// Otherwise calls with a timeout shorter than a look-up might never connect.
constexpr Duration kKeepUnclaimed = 30s;

bool IsNumeric(const std::string& host) {
  in6_addr unused{};
  return inet_pton(AF_INET, host.c_str(), &unused) == 1 ||
         inet_pton(AF_INET6, host.substr(0, host.find('%')).c_str(), &unused) == 1;
}

// A look-up may outlast every client, so dlclose must not unmap the code that its thread runs.
void KeepThisCodeLoaded() {
  static std::atomic<bool> kept = false;
  Dl_info own{};
  if (kept.exchange(true) || dladdr(&kept, &own) == 0) return;
  // It fails for code in the main program, which is never unloaded.
  if (dlopen(own.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE) == nullptr) dlerror();
}

class LookUps {
 public:
  // The instance is never destroyed. Its threads do not survive fork, so a child makes a new one.
  static LookUps& OfThisProcess() {
    static std::atomic<LookUps*> current = nullptr;
    LookUps* seen = current;
    if (seen != nullptr && !seen->fork_.forked()) return *seen;
    auto* own = new LookUps;
    if (!current.compare_exchange_strong(seen, own)) delete own;
    return *current;
  }

  Addresses Await(const std::string& host, Deadline& deadline) {
    std::shared_ptr<LookUp> look_up;
    // The deadline is checked with no lock held, since it may run the user's cancellation callback.
    for (Duration left = deadline.NextSleep(); left > 0ns; left = deadline.NextSleep()) {
      std::unique_lock lock(mutex_);
      if (!look_up) {
        LEASEKV_ASSIGN_OR_RETURN(look_up, JoinOrStart(host));
      }
      if (!look_up || !look_up->addresses) finished_.wait_for(lock, std::min<Duration>(left, 1s));
      if (!look_up || !look_up->addresses) continue;
      std::erase_if(by_host_, [&](const auto& entry) { return entry.second == look_up; });
      return *look_up->addresses;
    }
    if (deadline.cancelled()) return Error(Code::kDeadlineExceeded, "the call was cancelled");
    return Error(Code::kDeadlineExceeded, "cannot resolve ", Quote(host), " within ",
                 FormatDuration(std::max(deadline.timeout(), 0ns)),
                 "; check the name servers in /etc/resolv.conf, or give an IP address");
  }

 private:
  struct LookUp {
    std::optional<Addresses> addresses;
    Instant keep_until = Instant::max();
  };

  // Returns null while kMaxLookUps are already running.
  Result<std::shared_ptr<LookUp>> JoinOrStart(const std::string& host) {
    const Instant now = SystemClock().Now();
    std::erase_if(by_host_, [now](const auto& entry) { return entry.second->keep_until <= now; });
    if (const auto known = by_host_.find(host); known != by_host_.end()) return known->second;
    if (running_ == kMaxLookUps) return nullptr;
    auto look_up = std::make_shared<LookUp>();
    LEASEKV_ASSIGN_OR_RETURN(std::thread thread, StartThread("leasekv-resolve", [=, this] {
                               Finish(*look_up, Endpoint::Resolve(HostPort{host}));
                             }));
    thread.detach();
    ++running_;
    return by_host_[host] = look_up;
  }

  void Finish(LookUp& look_up, Addresses addresses) {
    const std::lock_guard lock(mutex_);
    look_up.keep_until = addresses.ok() ? SystemClock().Now() + kKeepUnclaimed : Instant::min();
    look_up.addresses = std::move(addresses);
    --running_;
    finished_.notify_all();
  }

  const ForkDetector fork_;
  std::mutex mutex_;
  std::condition_variable finished_;
  std::map<std::string, std::shared_ptr<LookUp>> by_host_;
  size_t running_ = 0;
};

}  // namespace

Result<std::vector<Endpoint>> ResolveWithin(const HostPort& name, Deadline& deadline) {
  if (IsNumeric(name.host)) return Endpoint::Resolve(name);
  KeepThisCodeLoaded();
  LEASEKV_ASSIGN_OR_RETURN(std::vector<Endpoint> endpoints,
                           LookUps::OfThisProcess().Await(name.host, deadline));
  for (Endpoint& endpoint : endpoints) endpoint = endpoint.WithPort(name.port);
  return endpoints;
}

}  // namespace leasekv
