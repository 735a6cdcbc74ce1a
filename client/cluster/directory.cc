#include "client/cluster/directory.h"

#include <condition_variable>
#include <map>

#include "common/cluster/etcd_registry.h"
#include "common/fork.h"
#include "common/thread.h"
#include "proto/limits.h"

namespace leasekv::client {
namespace {

constexpr Duration kEtcdTimeout = 1500ms;
// A read that times out is tried again for twice as long, until this is over.
constexpr Duration kLongestRead = 24s;
constexpr Duration kLeastWatchTime = 1s;
constexpr Duration kSuspectWatchAfter = 500ms;

// Follows the map in etcd, on a thread of its own.
class EtcdDirectory final : public Directory {
 public:
  EtcdDirectory(std::unique_ptr<cluster::EtcdRegistry> registry, cluster::ShardMap map)
      : Directory(std::move(map)), registry_(std::move(registry)) {}

  ~EtcdDirectory() override {
    {
      const std::lock_guard lock(mutex_);
      registry_->http().Stop();
    }
    stopped_.notify_one();
    if (thread_.joinable()) thread_.join();
  }

  Status Start() {
    LEASEKV_ASSIGN_OR_RETURN(thread_, StartThread("leasekv-map", [this] { Run(); }));
    return {};
  }

  // The watch may have gone silent, so it is started again.
  void OnDelay(Duration waited) override {
    if (waited >= kSuspectWatchAfter && !suspected_.exchange(true)) registry_->http().Interrupt();
  }

  std::string Fault() const override {
    const std::lock_guard lock(mutex_);
    return fault_;
  }

 private:
  void SetFault(std::string fault) {
    const std::lock_guard lock(mutex_);
    fault_ = std::move(fault);
  }

  void Follow(std::chrono::steady_clock::time_point earliest_end) {
    const bool suspected = suspected_.exchange(false);
    const auto publish = [this](cluster::ShardMap next) {
      Publish(std::make_shared<cluster::ShardMap>(std::move(next)));
    };
    Deadline deadline(SystemClock(), kLongestRead);
    registry_->http().LimitTo(&deadline);
    const Result<int64_t> revision = registry_->Refresh(map()->epoch, publish);
    registry_->http().LimitTo(nullptr);
    if (!revision.ok()) return SetFault(std::string(revision.status().message()));
    SetFault(suspected ? registry_->Alarm() : "");
    registry_->Watch(*revision, publish, [&] {
      return !suspected_ || std::chrono::steady_clock::now() < earliest_end;
    });
  }

  // With etcd out of reach it keeps the last map, and the servers say what is wrong.
  void Run() {
    for (bool stop = false; !stop;) {
      const auto earliest_end = std::chrono::steady_clock::now() + kLeastWatchTime;
      Follow(earliest_end);
      std::unique_lock lock(mutex_);
      stop =
          stopped_.wait_until(lock, earliest_end, [this] { return registry_->http().stopped(); });
    }
  }

  const std::unique_ptr<cluster::EtcdRegistry> registry_;
  std::atomic<bool> suspected_ = false;
  mutable std::mutex mutex_;
  std::string fault_;
  std::condition_variable stopped_;
  std::thread thread_;
};

// A process's directories, by address. After fork the child starts a list of its own.
struct OpenDirectories {
  static OpenDirectories& OfThisProcess() {
    static std::atomic<OpenDirectories*> current = new OpenDirectories;
    OpenDirectories* seen = current;
    if (!seen->fork.forked()) return *seen;
    auto* own = new OpenDirectories;
    if (!current.compare_exchange_strong(seen, own)) delete own;
    return *current;
  }

  const ForkDetector fork;
  std::mutex mutex;
  std::map<std::string, std::weak_ptr<Directory>> by_address;
};

Result<std::shared_ptr<Directory>> OpenInEtcd(const std::string& address, Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(const cluster::ClusterAddress parsed,
                           cluster::ParseClusterAddress(address));
  auto registry =
      std::make_unique<cluster::EtcdRegistry>(parsed, proto::kProtocolVersion, kEtcdTimeout);
  registry->http().LimitTo(&deadline);
  LEASEKV_RETURN_IF_ERROR(registry->CheckOneEtcd());
  LEASEKV_ASSIGN_OR_RETURN(cluster::ShardMap map, registry->ReadExistingMap());
  registry->http().LimitTo(nullptr);
  std::shared_ptr<EtcdDirectory> directory =
      ShareUntilFork(std::make_unique<EtcdDirectory>(std::move(registry), std::move(map)));
  LEASEKV_RETURN_IF_ERROR(directory->Start());
  return directory;
}

}  // namespace

Result<std::shared_ptr<Directory>> OpenDirectory(const std::string& address, Deadline& deadline) {
  OpenDirectories& open = OpenDirectories::OfThisProcess();
  {
    const std::lock_guard lock(open.mutex);
    std::erase_if(open.by_address, [](const auto& entry) { return entry.second.expired(); });
    if (std::shared_ptr<Directory> shared = open.by_address[address].lock()) return shared;
  }
  LEASEKV_ASSIGN_OR_RETURN(std::shared_ptr<Directory> own, OpenInEtcd(address, deadline));
  const std::lock_guard lock(open.mutex);
  if (std::shared_ptr<Directory> shared = open.by_address[address].lock()) return shared;
  open.by_address[address] = own;
  return own;
}

}  // namespace leasekv::client
