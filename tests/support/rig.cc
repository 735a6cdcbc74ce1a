#include "tests/support/rig.h"

#include <deque>

#include "tests/support/matchers.h"

namespace leasekv {
namespace {

using Queue = std::deque<std::string>;

class QueueChannel : public Channel {
 public:
  QueueChannel(Queue& input, Queue& output) : input_(input), output_(output) {}

  bool HasRoom() override { return output_.size() < 8; }
  void Send(std::string_view head, std::string_view body) override {
    output_.push_back(StrCat(head, body));
  }
  void Flush() override {}
  bool HasInput() override { return !input_.empty(); }
  std::optional<std::string_view> Receive() override {
    if (input_.empty()) return std::nullopt;
    message_ = std::move(input_.front());
    input_.pop_front();
    return message_;
  }
  std::array<pollfd, 2> descriptors() const override { return {{{-1}, {-1}}}; }
  void Wake(bool /*hung_up*/) override {}
  void CheckPeer() override {}

 private:
  Queue& input_;
  Queue& output_;
  std::string message_;
};

struct Queues {
  Queue requests;
  Queue replies;
};

class ClientChannel final : private Queues, public QueueChannel {
 public:
  // `cache` is set for a keeper's channel.
  ClientChannel(Rig& rig, Rig::ReadHook read, Rig::Cache* cache)
      : QueueChannel(replies, requests), rig_(rig), read_(std::move(read)), cache_(cache) {
    auto channel = std::make_unique<QueueChannel>(requests, replies);
    runner_.emplace(rig.service(),
                    std::make_unique<server::NativeCodec>(rig.service(), std::move(channel),
                                                          server::Role::kAdmin),
                    [] {});
    if (cache != nullptr) cache->CutLink = [this] { runner_.reset(); };
  }

  std::optional<std::string_view> Receive() override {
    Serve();
    if (cache_ != nullptr && cache_->hold_grants) {
      const auto is_recall = [](const std::string& reply) {
        return reply[0] == static_cast<char>(proto::Op::kRecall);
      };
      if (std::stable_partition(replies.begin(), replies.end(), is_recall) == replies.begin())
        return std::nullopt;
    }
    return QueueChannel::Receive();
  }

  void Send(std::string_view head, std::string_view body) override {
    ++rig_.messages_sent;
    QueueChannel::Send(head, body);
  }

  void Doze(Duration /*longest*/, const Fd& /*bell*/) override {}

  void Flush() override { Serve(); }

  void Wait(bool for_room, Deadline& deadline) override {
    while (!HasInput() && !(for_room && HasRoom()) && !deadline.Passed()) {
      if (Serve()) continue;
      if (rig_.on_wait) rig_.on_wait();
      rig_.Pass(1ms);
    }
  }

  uint64_t readable_bytes() const override { return rig_.region().size(); }

  void StartReads(std::span<const RemoteRead> reads) override {
    for (const RemoteRead& read : reads) {
      const std::string_view bytes = rig_.region().substr(read.offset);
      EXPECT_LE(read.head.size() + read.tail.size(), bytes.size());
      CopyTo(read.head.data(), bytes.substr(0, read.head.size()));
      CopyTo(read.tail.data(), bytes.substr(read.head.size(), read.tail.size()));
      if (read_) read_(read);
    }
  }

 private:
  bool Serve() { return runner_ && runner_->Serve() == server::ConnectionRunner::Activity::kBusy; }

  Rig& rig_;
  Rig::ReadHook read_;
  Rig::Cache* cache_;
  std::optional<server::ConnectionRunner> runner_;
};

class RigDialer final : public client::Dialer {
 public:
  RigDialer(Rig& rig, Rig::ReadHook read, Rig::Cache* cache = nullptr)
      : rig_(rig), read_(std::move(read)), cache_(cache) {}

  Result<client::Link> Dial(Deadline& /*deadline*/) override {
    return client::Link{std::make_unique<ClientChannel>(rig_, read_, cache_),
                        rig_.engine().geometry(), Transport::kRdma};
  }

 private:
  Rig& rig_;
  Rig::ReadHook read_;
  Rig::Cache* cache_;
};

}  // namespace

std::unique_ptr<Client::Impl> NewImpl(const Options& options,
                                      std::shared_ptr<client::Dialer> dialer, Clock& clock,
                                      client::ValueCache* cache) {
  client::Environment environment = client::Environment::Of(std::move(dialer), clock);
  if (cache != nullptr) {
    environment.cache_for = [cache](const std::string&, const std::string&, size_t) {
      return std::shared_ptr<client::ValueCache>(std::shared_ptr<void>(), cache);
    };
  }
  return std::make_unique<Client::Impl>(options, std::move(environment));
}

Rig::Rig(uint64_t memory_bytes, const server::EngineOptions& options, uint32_t threads)
    : Rig(server::Layout::For(memory_bytes, threads), options) {}

Rig::Rig(const server::Layout& layout, const server::EngineOptions& options)
    : layout_(layout),
      region_(Must(Mapping::Private(layout_.region_bytes()))),
      engine_(region_.data(), layout_, {11, 22}, options, clock_),
      service_(engine_) {}

std::unique_ptr<Client> Rig::NewClient(const Options& options, ReadHook read) {
  return Open(options, std::move(read), nullptr);
}

std::unique_ptr<Client> Rig::NewClient(Cache& cache) {
  return Open({}, nullptr, cache.values.get());
}

Rig::Cache& Rig::NewCache(const LocalCacheOptions& options) {
  Cache& cache = caches_.emplace_back();
  cache.values = Must(client::ValueCache::Create(options, clock_));
  cache.keeper.emplace(*cache.values, std::make_unique<RigDialer>(*this, nullptr, &cache), clock_);
  cache.keeper->Step();
  return cache;
}

void Rig::Pass(Duration duration) {
  const Instant end = clock_.Now() + duration;
  while ((keepers_due_ = std::max(keepers_due_, clock_.Now())) <= end) {
    clock_.SleepFor(keepers_due_ - clock_.Now());
    keepers_due_ += 1ms;
    for (Cache& cache : caches_) {
      if (!cache.stopped) cache.keeper->Step();
    }
  }
  clock_.SleepFor(std::max(end - clock_.Now(), 0ns));
}

std::unique_ptr<Client> Rig::Open(const Options& options, ReadHook read,
                                  client::ValueCache* cache) {
  auto impl = NewImpl(options, std::make_unique<RigDialer>(*this, std::move(read)), clock_, cache);
  EXPECT_OK(impl->Run(std::nullopt, client::Connect));
  return std::make_unique<Client>(std::move(impl));
}

}  // namespace leasekv
