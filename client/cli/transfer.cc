#include "client/cli/transfer.h"

#include <ostream>

#include "client/cli/record_stream.h"
#include "client/client_impl.h"

namespace leasekv::cli {
namespace {

using client::Call;
using client::Job;
using std::chrono::microseconds;

constexpr size_t kBatchRecords = 1024;
constexpr size_t kBatchBytes = 16 * kMiB;

// An export must not change what the server evicts next.
constexpr proto::Modifiers kWhole{.switches = proto::kDescribe | proto::kNoRenewal};
constexpr proto::Modifiers kIfSmall{.switches = kWhole.switches,
                                    .size_limit = kBatchBytes / kBatchRecords};

StreamRecord::Time TimeOfDay() {
  return std::chrono::time_point_cast<microseconds>(std::chrono::system_clock::now());
}

// Each call gets its own outcome.
void RunAll(Client& client, std::span<Call> calls) {
  (void)Client::Impl::Of(client).Run(
      std::nullopt, [&](Job& job) -> client::Task { co_return co_await job.Run(calls); });
}

class Exporter {
 public:
  Exporter(Client& client, std::ostream& out) : client_(client), writer_(out) {}

  // A key that moves from a member that is still to be listed to one that has been would be missed.
  // So it starts again if the map changes, and a key may come twice.
  Result<uint64_t> Run() {
    std::optional<client::KeyListing> listing(std::in_place, "", /*needs_still_map=*/true,
                                              proto::Databases::All());
    std::optional<Deadline> patience;
    while (!listing->done()) {
      const Status listed = Client::Impl::Of(client_).Run(std::nullopt, [&](Job& job) {
        if (patience) job.core().SuspectMap();
        return listing->NextPage(job);
      });
      if (listed.code() == proto::kMoved) {
        if (!patience) patience.emplace(SystemClock(), kLongestWaitForMap);
        if (patience->Passed())
          return Error(Code::kUnavailable, listed.message(), "; export again when it has settled");
        SystemClock().SleepFor(100ms);
        listing.emplace("", /*needs_still_map=*/true, proto::Databases::All());
        continue;
      }
      LEASEKV_RETURN_IF_ERROR(listed);
      patience.reset();
      for (client::Keys keys = listing->keys(); !keys.empty();) {
        const size_t count = std::min(keys.size(), kBatchRecords);
        LEASEKV_RETURN_IF_ERROR(Copy(keys.first(count), kIfSmall));
        keys = keys.subspan(count);
      }
    }
    LEASEKV_RETURN_IF_ERROR(writer_.End());
    return written_;
  }

 private:
  static constexpr Duration kLongestWaitForMap = 1min;

  // Large values go one at a time, so that the memory is bounded.
  Status Copy(client::Keys keys, const proto::Modifiers& modifiers) {
    std::vector<StreamRecord> records(keys.size());
    std::vector<proto::Details> details(keys.size());
    std::vector<Call> calls;
    calls.reserve(keys.size());
    for (size_t i = 0; i < keys.size(); ++i) {
      calls.push_back({.command = {.op = proto::Op::kGet, .key = keys[i], .modifiers = &modifiers},
                       .result = &records[i].value,
                       .details = &details[i],
                       .tried = client::Tried::kServerMemory});
    }
    const StreamRecord::Time asked = TimeOfDay();  // So a TTL may end early, but never late.
    RunAll(client_, calls);
    for (size_t i = 0; i < keys.size(); ++i) {
      const Status& status = calls[i].status;
      // Without their marks, these would look like fresh values to memcached's meta commands.
      const bool is_placeholder =
          status.ok() && records[i].value.empty() && (details[i].marks & proto::kRefillTaken) != 0;
      if (status.IsNotFound() || is_placeholder || (details[i].marks & proto::kStale) != 0)
        continue;
      if (status.code() == proto::kOverSizeLimit) {
        LEASEKV_RETURN_IF_ERROR(Copy(keys.subspan(i, 1), kWhole));
        continue;
      }
      LEASEKV_RETURN_IF_ERROR(status);
      records[i].key = keys[i];
      records[i].flags = calls[i].reply.flags;
      if (details[i].ttl != 0ns)
        records[i].expiry = asked + std::chrono::floor<microseconds>(details[i].ttl);
      LEASEKV_RETURN_IF_ERROR(writer_.Write(records[i]));
      ++written_;
    }
    return {};
  }

  Client& client_;
  RecordWriter writer_;
  uint64_t written_ = 0;
};

class Importer {
 public:
  explicit Importer(Client& client) : client_(client) {}

  // The records before a fault in the input are stored.
  Status Run(RecordReader& reader) {
    for (size_t bytes = 0;;) {
      Result<std::optional<StreamRecord>> record = reader.Next();
      const bool is_end = !record.ok() || !*record;
      if (!is_end) bytes += batch_.emplace_back(std::move(**record)).value.size();
      if (!is_end && batch_.size() < kBatchRecords && bytes < kBatchBytes) continue;
      LEASEKV_RETURN_IF_ERROR(Store());
      if (is_end) return record.ok() ? first_refusal_ : record.status();
      batch_.clear();
      bytes = 0;
    }
  }

  void Report(std::ostream& out) const {
    out << "imported " << stored_ << " records";
    if (expired_ > 0) out << "; " << expired_ << " had expired";
    if (refused_ > 0) out << "; " << refused_ << " did not fit";
    out << "\n";
  }

 private:
  Status Store() {
    const StreamRecord::Time now = TimeOfDay();
    std::vector<Call> calls;
    for (const StreamRecord& record : batch_) {
      WriteOptions options{.flags = record.flags};
      if (record.expiry != StreamRecord::Time()) {
        if (record.expiry <= now) {
          ++expired_;
          continue;
        }
        options.ttl =
            std::min(record.expiry - now, std::chrono::floor<microseconds>(proto::kMaxTtl));
      }
      calls.push_back(client::WriteCall(proto::Op::kSet, {record.key, record.value}, options));
    }
    RunAll(client_, calls);
    stored_ += std::ranges::count_if(calls, [](const Call& call) { return call.status.ok(); });
    for (const Call& call : calls) {
      if (call.status.code() != Code::kNoRoom) {
        LEASEKV_RETURN_IF_ERROR(call.status);
      } else if (refused_++ == 0) {
        first_refusal_ = Error(Code::kNoRoom, Quote(call.command.key), ": ", call.status.message());
      }
    }
    return {};
  }

  Client& client_;
  std::vector<StreamRecord> batch_;
  uint64_t stored_ = 0;
  uint64_t expired_ = 0;
  uint64_t refused_ = 0;
  Status first_refusal_;
};

}  // namespace

Status Export(Client& client, std::ostream& out, std::ostream& report) {
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t written, Exporter(client, out).Run());
  report << "exported " << written << " records\n";
  return {};
}

Status Import(Client& client, std::istream& in, std::ostream& report) {
  RecordReader reader(in);
  Importer importer(client);
  const Status status = importer.Run(reader);
  importer.Report(report);
  return status;
}

}  // namespace leasekv::cli
