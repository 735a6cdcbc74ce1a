#include "client/python/transfers.h"

#include <numeric>

#include "client/client_impl.h"
#include "common/bytes.h"

namespace leasekv::python {
namespace {

// A batch that has to be copied goes in groups of about this size.
constexpr size_t kMostStagedBytes = size_t{16} << 20;

bool IsLost(const Status& status) {
  return status.code() == Code::kUnavailable || status.code() == Code::kDeadlineExceeded ||
         status.code() == Code::kUnknownOutcome;
}

size_t SizeOf(const Parts& parts) {
  size_t size = 0;
  for (const HostBuffer& part : parts) size += part.bytes().size();
  return size;
}

// Calls `run` on ranges of indices whose values are small enough to hold at once. It passes the
// reason to skip a range, if there is one, and takes back the status of the range's last key.
template <typename Run>
void InGroups(SharedClient& shared, std::span<const size_t> indices, std::span<const Parts> all,
              Run run) {
  for (Status skip; !indices.empty();) {
    size_t count = 0;
    for (size_t bytes = 0; count < indices.size() && bytes < kMostStagedBytes; ++count)
      bytes += SizeOf(all[indices[count]]);
    const Status last = run(indices.first(count), skip);
    indices = indices.subspan(count);
    if (skip.ok() && !indices.empty() && (IsLost(last) || shared.IsCancelled())) {
      skip = Error(Code::kUnavailable, "not sent, because the batch had failed or was cancelled");
    }
    if (!indices.empty()) shared.RenewTimeout();
  }
}

GetIntoResult Scatter(const GetResult& got, const Parts& parts) {
  GetIntoResult result{got.status, got.value.size(), got.info};
  if (result.size > SizeOf(parts)) {
    result.status = client::BufferTooShort(result.size, SizeOf(parts));
    return result;
  }
  std::string_view rest = got.value;
  for (const HostBuffer& part : parts) {
    const std::string_view piece = rest.substr(0, part.bytes().size());
    CopyTo(part.bytes().data(), piece);
    rest.remove_prefix(piece.size());
  }
  return result;
}

// Registers buffers for one call, where that costs nothing. A card would have to pin them.
class Loans {
 public:
  explicit Loans(Client& client) : client_(client) {}
  ~Loans() {
    for (const std::span<char> bytes : lent_) (void)client_.UnregisterBuffer(bytes);
  }

  bool TryLend(std::span<char> bytes) {
    if (client_.transport() == Transport::kRdma || !client_.RegisterBuffer(bytes).ok())
      return false;
    lent_.push_back(bytes);
    return true;
  }

 private:
  Client& client_;
  std::vector<std::span<char>> lent_;
};

}  // namespace

std::vector<GetIntoResult> GetInto(SharedClient& shared, std::span<const std::string_view> keys,
                                   std::span<const Parts> targets) {
  std::vector<GetIntoResult> results(keys.size());
  Check(shared.Run([&](Client& client) {
    const client::RegisteredBuffers& registered = Client::Impl::Of(client).context().buffers;
    Loans loans(client);
    std::vector<KeyBuffer> in_place;
    std::vector<size_t> direct;
    std::vector<size_t> staged;
    for (size_t i = 0; i < keys.size(); ++i) {
      const Parts& parts = targets[i];
      const bool fits = parts.size() == 1 &&
                        (registered.Covers(parts[0].bytes()) || loans.TryLend(parts[0].bytes()));
      (fits ? direct : staged).push_back(i);
      if (fits) in_place.push_back({keys[i], parts[0].bytes()});
    }
    std::vector<GetIntoResult> got_in_place = client.GetBatchInto(in_place);
    for (size_t i = 0; i < direct.size(); ++i) results[direct[i]] = std::move(got_in_place[i]);

    std::vector<GetResult> got;
    InGroups(shared, staged, targets, [&](std::span<const size_t> group, const Status& skip) {
      std::vector<std::string_view> group_keys;
      for (const size_t i : group) group_keys.push_back(keys[i]);
      skip.ok() ? client.GetBatch(group_keys, &got) : got.assign(group.size(), {skip});
      for (size_t i = 0; i < group.size(); ++i)
        results[group[i]] = Scatter(got[i], targets[group[i]]);
      return got.back().status;
    });
    return Status();
  }));
  return results;
}

std::vector<Status> PutFrom(SharedClient& shared, std::span<const std::string_view> keys,
                            std::span<const Parts> sources, const WriteOptions& options) {
  std::vector<Status> statuses;
  std::vector<size_t> indices(keys.size());
  std::iota(indices.begin(), indices.end(), 0);
  Check(shared.Run([&](Client& client) {
    InGroups(shared, indices, sources, [&](std::span<const size_t> group, const Status& skip) {
      if (!skip.ok()) {
        statuses.resize(statuses.size() + group.size(), skip);
        return skip;
      }
      std::list<std::string> gathered;
      std::vector<KeyValue> items;
      for (const size_t i : group) {
        if (sources[i].size() != 1) {
          gathered.emplace_back().reserve(SizeOf(sources[i]));
          for (const HostBuffer& part : sources[i]) gathered.back() += part.view();
        }
        items.push_back({keys[i], sources[i].size() == 1 ? sources[i][0].view() : gathered.back()});
      }
      for (Status& status : client.SetBatch(items, options)) statuses.push_back(std::move(status));
      return statuses.back();
    });
    return Status();
  }));
  return statuses;
}

}  // namespace leasekv::python
