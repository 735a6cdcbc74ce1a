#include <tuple>

#include "bench/targets/targets.h"
#include "common/mapping.h"
#include "common/program/await_server.h"

namespace leasekv::bench {
namespace {

class LeasekvTarget : public Target {
 public:
  explicit LeasekvTarget(std::shared_ptr<Client> client) : client_(std::move(client)) {}

  Status Get(std::string_view key, std::string* value) override { return client_->Get(key, value); }

  Status Set(std::string_view key, std::string_view value, Duration ttl) override {
    return client_->Set(key, value, {.ttl = ttl});
  }

  Status Apply(Edit edit, std::string_view key, std::string_view value, Duration ttl) override {
    Status status;
    switch (edit) {
      case Edit::kDelete:
        status = client_->Delete(key);
        break;
      case Edit::kAdd:
        status = client_->Add(key, value, {.ttl = ttl});
        break;
      case Edit::kReplace:
        status = client_->Exists(key);
        if (status.ok()) status = Set(key, value, ttl);
        break;
      case Edit::kAppend:
        status = client_->Append(key, value);
        break;
    }
    return status.IsNotFound() || status.code() == Code::kAlreadyExists ? Status() : status;
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    client_->GetBatch(keys, results);
  }

  void SetBatch(std::span<const KeyValue> items, Duration ttl,
                std::vector<Status>* results) override {
    *results = client_->SetBatch(items, {.ttl = ttl});
  }

  Status SetPage(std::string_view key, std::string_view value, Duration ttl,
                 std::string_view after) override {
    return client_->Set(key, value, {.ttl = ttl, .after = after});
  }

  void SetPages(std::span<const KeyValue> pages, Duration ttl, std::string_view after,
                std::vector<Status>* results) override {
    *results = client_->SetBatch(pages, {.ttl = ttl, .after = after, .chain = true});
  }

  std::string_view transport() const override { return TransportName(client_->transport()); }
  Counters counters() const override { return client_->counters(); }

  std::optional<double> LeaseTermSeconds() override {
    std::map<std::string, double> stats;
    if (!client_->Stats(&stats).ok()) return std::nullopt;
    const auto term = stats.find("lease_term_s");
    return term == stats.end() ? std::nullopt : std::optional(term->second);
  }

 protected:
  std::shared_ptr<Client> client_;
};

class InPlaceTarget final : public LeasekvTarget {
 public:
  InPlaceTarget(std::shared_ptr<Client> client, Mapping memory, size_t value_bytes)
      : LeasekvTarget(std::move(client)), memory_(std::move(memory)), value_bytes_(value_bytes) {}
  // The buffer must outlive its registration, and a shared client may outlive this target.
  ~InPlaceTarget() override { std::ignore = client_->UnregisterBuffer(memory_.bytes()); }

  Status Get(std::string_view key, std::string* /*value*/) override {
    return client_->GetInto(key, Slot(0)).status;
  }

  Status Set(std::string_view key, std::string_view /*value*/, Duration ttl) override {
    return client_->SetFrom(key, Slot(0), {.ttl = ttl});
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    std::vector<KeyBuffer> items;
    for (const std::string_view key : keys) items.push_back({key, Slot(items.size())});
    results->clear();
    for (GetIntoResult& result : client_->GetBatchInto(items))
      results->push_back({std::move(result.status)});
  }

  void SetBatch(std::span<const KeyValue> items, Duration ttl,
                std::vector<Status>* results) override {
    std::vector<KeyValue> own;
    for (const KeyValue& item : items)
      own.push_back({item.key, {Slot(own.size()).data(), value_bytes_}});
    *results = client_->SetBatch(own, {.ttl = ttl});
  }

 private:
  std::span<char> Slot(size_t number) const {
    return memory_.bytes().subspan(number % (memory_.size() / value_bytes_) * value_bytes_,
                                   value_bytes_);
  }

  Mapping memory_;
  size_t value_bytes_;
};

}  // namespace

Result<std::shared_ptr<Client>> OpenClient(const std::string& address, const Options& options) {
  std::unique_ptr<Client> client;
  LEASEKV_RETURN_IF_ERROR(
      AwaitServer(options.timeout, [&] { return Client::Open(options, address, &client); }));
  return std::shared_ptr<Client>(std::move(client));
}

Result<std::unique_ptr<Target>> MakeLeasekvTarget(std::shared_ptr<Client> client,
                                                  const Workload& workload) {
  if (!workload.in_place) return std::make_unique<LeasekvTarget>(std::move(client));
  LEASEKV_ASSIGN_OR_RETURN(Mapping memory, Mapping::Private(workload.value_bytes * workload.depth));
  // Pages that were never written would all map to one page of zeros.
  std::fill_n(memory.data(), memory.size(), 'v');
  LEASEKV_RETURN_IF_ERROR(client->RegisterBuffer(memory.bytes()));
  return std::make_unique<InPlaceTarget>(std::move(client), std::move(memory),
                                         workload.value_bytes);
}

}  // namespace leasekv::bench
