#include "bench/targets/leasekv_target.h"

#include "common/mapping.h"

namespace leasekv::bench {
namespace {

class LeasekvTarget : public Target {
 public:
  LeasekvTarget(std::unique_ptr<Client> client, const WriteOptions& writes)
      : client_(std::move(client)), writes_(writes) {}

  Status Get(std::string_view key, std::string* value) override { return client_->Get(key, value); }

  Status Set(std::string_view key, std::string_view value) override {
    return client_->Set(key, value, writes_);
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    client_->GetBatch(keys, results);
  }

  void SetBatch(std::span<const KeyValue> items, std::vector<Status>* results) override {
    *results = client_->SetBatch(items, writes_);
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
  std::unique_ptr<Client> client_;
  const WriteOptions writes_;
};

class InPlaceTarget final : public LeasekvTarget {
 public:
  InPlaceTarget(std::unique_ptr<Client> client, const WriteOptions& writes, Mapping memory,
                size_t value_bytes)
      : LeasekvTarget(std::move(client), writes),
        memory_(std::move(memory)),
        value_bytes_(value_bytes) {}
  ~InPlaceTarget() override { client_.reset(); }  // Before its buffer goes.

  Status Get(std::string_view key, std::string* /*value*/) override {
    return client_->GetInto(key, Slot(0)).status;
  }

  Status Set(std::string_view key, std::string_view /*value*/) override {
    return client_->SetFrom(key, Slot(0), writes_);
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    std::vector<KeyBuffer> items;
    for (const std::string_view key : keys) items.push_back({key, Slot(items.size())});
    results->clear();
    for (GetIntoResult& result : client_->GetBatchInto(items))
      results->push_back({std::move(result.status)});
  }

  void SetBatch(std::span<const KeyValue> items, std::vector<Status>* results) override {
    std::vector<KeyValue> own;
    for (const KeyValue& item : items)
      own.push_back({item.key, {Slot(own.size()).data(), value_bytes_}});
    *results = client_->SetBatch(own, writes_);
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

Result<std::unique_ptr<Target>> OpenLeasekv(const std::string& address, const Options& options,
                                            const WriteOptions& writes) {
  std::unique_ptr<Client> client;
  LEASEKV_RETURN_IF_ERROR(Client::Open(options, address, &client));
  return std::make_unique<LeasekvTarget>(std::move(client), writes);
}

Result<std::unique_ptr<Target>> OpenLeasekvInPlace(const std::string& address,
                                                   const Options& options,
                                                   const WriteOptions& writes, size_t value_bytes,
                                                   size_t depth) {
  LEASEKV_ASSIGN_OR_RETURN(Mapping memory, Mapping::Private(value_bytes * depth));
  std::fill_n(memory.data(), memory.size(),
              'v');  // Untouched pages would all be one page of zeros.
  std::unique_ptr<Client> client;
  LEASEKV_RETURN_IF_ERROR(Client::Open(options, address, &client));
  LEASEKV_RETURN_IF_ERROR(client->RegisterBuffer(memory.bytes()));
  return std::make_unique<InPlaceTarget>(std::move(client), writes, std::move(memory), value_bytes);
}

}  // namespace leasekv::bench
