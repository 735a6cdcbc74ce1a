// Writers, deletes, evictions and moves race with readers whose READs are torn and reordered.

#include <algorithm>
#include <random>
#include <thread>

#include "client/client_impl.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

// Splits each READ at random bytes, and fetches the pieces in random order with pauses between.
class TearingChannel final : public Channel {
 public:
  TearingChannel(std::unique_ptr<Channel> real, uint64_t seed)
      : real_(std::move(real)), random_(seed) {}

  void StartReads(std::span<const RemoteRead> reads) override {
    std::vector<RemoteRead> pieces;
    for (const RemoteRead& read : reads) {
      uint64_t offset = read.offset;
      for (const std::span<char> part : {read.head, read.tail}) {
        const size_t cut = random_() % (part.size() + 1);
        pieces.push_back({offset, part.first(cut)});
        pieces.push_back({offset + cut, part.subspan(cut)});
        offset += part.size();
      }
    }
    std::shuffle(pieces.begin(), pieces.end(), random_);
    Deadline deadline(SystemClock(), 60s);
    for (const RemoteRead& piece : pieces) {
      if (random_() % 4 == 0) std::this_thread::yield();
      ASSERT_TRUE(real_->Read({&piece, 1}, deadline));
    }
  }

  uint64_t readable_bytes() const override { return real_->readable_bytes(); }
  bool HasRoom() override { return real_->HasRoom(); }
  void Send(std::string_view head, std::string_view body) override { real_->Send(head, body); }
  void Flush() override { real_->Flush(); }
  bool HasInput() override { return real_->HasInput(); }
  std::optional<std::string_view> Receive() override { return real_->Receive(); }
  void Wait(bool for_room, Deadline& deadline) override { real_->Wait(for_room, deadline); }
  std::array<pollfd, 2> descriptors() const override { return real_->descriptors(); }
  void Wake(bool hung_up) override { real_->Wake(hung_up); }

 private:
  std::unique_ptr<Channel> real_;
  std::minstd_rand random_;
};

class TearingDialer final : public client::Dialer {
 public:
  TearingDialer(std::unique_ptr<client::Dialer> real, uint64_t seed)
      : real_(std::move(real)), seed_(seed) {}

  Result<client::Link> Dial(Deadline& deadline) override {
    LEASEKV_ASSIGN_OR_RETURN(client::Link link, real_->Dial(deadline));
    link.channel = std::make_unique<TearingChannel>(std::move(link.channel), seed_);
    return link;
  }

 private:
  std::unique_ptr<client::Dialer> real_;
  uint64_t seed_;
};

// Each key has one writer, whose nth write follows from n. So a reader can tell exactly which
// results a linearizable store could give it.
class Ledger final : public server::StoreObserver {
 public:
  static constexpr size_t kKeys = 256;

  static bool IsDelete(uint64_t write) { return write % 7 == 0; }
  static std::string ValueFor(size_t key, uint64_t write) {
    // Runs of one size are overwritten in place. Some sizes come in parts.
    const uint64_t draw = Hash(StrCat(key), write / 3);
    return Pattern(StrCat(key), write, 16 + draw % (draw % 4 == 1 ? 40'000 : 300));
  }

  void Write(Client& client, size_t key) {
    const uint64_t write = ++keys_[key].started;
    const Status status = IsDelete(write) ? client.Delete(StrCat(key))
                                          : client.Set(StrCat(key), ValueFor(key, write));
    ASSERT_TRUE(status.ok() || status.IsNotFound()) << status.ToString();
    keys_[key].acknowledged = write;
  }

  void Read(Client& client, std::span<const size_t> keys) {
    std::vector<std::string> names;
    std::vector<uint64_t> oldest;
    for (const size_t key : keys) {
      names.push_back(StrCat(key));
      oldest.push_back(keys_[key].acknowledged);
    }
    std::vector<GetResult> results;
    client.GetBatch(std::vector<std::string_view>(names.begin(), names.end()), &results);
    for (size_t i = 0; i < keys.size(); ++i) Judge(keys[i], oldest[i], results[i]);
  }

  // Gives readers a chance at every step of a write.
  void OnStep() override { std::this_thread::yield(); }

  void OnEvict(const proto::RecordHeader& record) override {
    EXPECT_FALSE(record.lease.leased());
    keys_[std::stoul(std::string(record.key()))].evicted = WriteOf(record.value());
  }

  std::atomic<uint64_t> hits = 0;
  std::atomic<uint64_t> misses = 0;

 private:
  struct KeyState {
    std::atomic<uint64_t> started = 0;
    std::atomic<uint64_t> acknowledged = 0;
    std::atomic<uint64_t> evicted = 0;
  };

  static uint64_t WriteOf(std::string_view value) { return Take<uint64_t>(value).value_or(0); }

  void Judge(size_t key, uint64_t oldest, const GetResult& result) {
    const uint64_t newest = keys_[key].started;
    if (result.status.IsNotFound()) {
      bool explained = keys_[key].evicted >= oldest;
      for (uint64_t write = oldest; write <= newest; ++write) explained |= IsDelete(write);
      ASSERT_TRUE(explained) << "false miss of key " << key << " after write " << oldest;
      ++misses;
      return;
    }
    ASSERT_OK(result.status);
    const uint64_t write = WriteOf(result.value);
    ASSERT_TRUE(result.value == ValueFor(key, write)) << "torn or foreign value for key " << key;
    ASSERT_GE(write, oldest) << "stale value for key " << key;
    ASSERT_LE(write, newest);
    ++hits;
  }

  std::array<KeyState, kKeys> keys_;
};

TEST_P(Race, ReadersNeverSeeATornStaleOrForeignValueNorAFalseMiss) {
  Ledger ledger;
  Start(
      {.memory_bytes = 512 * kKiB, .engine = {.lease = {.fixed_term = 50ms}, .observer = &ledger}});
  const uint64_t reads = GetParam() == Transport::kShm ? 30'000 : 3'000;
  // Half of the traffic goes to four keys, so that readers and writers do meet.
  const auto draw = [](std::minstd_rand& random) {
    return random() % (random() % 2 == 0 ? 4 : Ledger::kKeys);
  };
  std::atomic<uint64_t> writes = 0;
  const auto going = [&] {
    return !HasFailure() && (ledger.hits + ledger.misses < reads || writes < reads / 2);
  };

  std::vector<std::jthread> threads;
  for (size_t id = 0; id < 2; ++id) {
    threads.emplace_back([&, id, client = Connect()] {
      for (std::minstd_rand random(id + 1); going(); ++writes)
        ledger.Write(*client, draw(random) / 2 * 2 + id);
    });
    threads.emplace_back([&, id] {
      Client client(NewImpl(Options{.timeout = kTimeout},
                            std::make_unique<TearingDialer>(NewDialer(), id + 1), SystemClock()));
      for (std::minstd_rand random(id + 10); going();) {
        const std::array<size_t, 3> keys = {draw(random), draw(random), draw(random)};
        ledger.Read(client, std::span(keys).first(1 + random() % keys.size()));
      }
    });
  }
  threads.clear();

  EXPECT_GT(ledger.hits, reads / 4);
  EXPECT_GT(ledger.misses, 0);
  EXPECT_GT(Stat(*Connect(), "evictions"), 0);
  StopServer();
}

}  // namespace
}  // namespace leasekv
