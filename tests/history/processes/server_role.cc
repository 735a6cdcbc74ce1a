// A small server that records its evictions.

#include "server/server.h"
#include "tests/history/processes/roles.h"
#include "tests/history/processes/values.h"
#include "tests/support/matchers.h"

namespace leasekv::history {
namespace {

// A server this small has one partition, whose lock keeps these calls apart.
class EvictionRecorder final : public server::StoreObserver {
 public:
  explicit EvictionRecorder(Board& board) : board_(board) {}

  void OnEvict(const proto::RecordHeader& record) override {
    // The server's clock starts after this object, so it can only be behind this one.
    const proto::ServerTime now(SystemClock().Now() - created_);
    if (record.lease.leased() || record.lease.expires() > now) ++board_.leased_evictions;
    const uint64_t key = KeyNumber(record.key());
    under_way_ = board_.journal.Begin(
        {.kind = Event::Kind::kEvict, .key = key, .value = ValueNumber(key, record.value())});
  }

  // An eviction's first step unseals the record, and then nobody can read it.
  void OnStep() override {
    if (under_way_) board_.journal.Finish(*under_way_, Code::kOk);
    under_way_.reset();
  }

 private:
  Board& board_;
  const Instant created_ = SystemClock().Now();
  std::optional<Journal::Ticket> under_way_;
};

}  // namespace

void RunServer(Board& board) {
  EvictionRecorder recorder(board);
  server::ServerOptions options{
      .listen = {board.host.data(), board.port},
      .insecure = true,
      .memory_bytes = kMiB,
      .threads = 2,
      .rdma = board.transport == Transport::kRdma ? server::RdmaMode::kOn : server::RdmaMode::kOff,
      .engine = {.read_leases = {.max_term = kReadLeaseTerm, .fixed_term = kReadLeaseTerm},
                 .trust_term = kShortTrustTerm,
                 .observer = &recorder}};
  if (board.data_dir[0] != 0) options.disk = {.data_dir = board.data_dir.data()};
  const auto server = Must(server::Server::Start(options, SystemClock()));
  board.port = server->endpoint().port();
  while (true) pause();
}

}  // namespace leasekv::history
