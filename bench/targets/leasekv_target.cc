#include "bench/targets/leasekv_target.h"

namespace leasekv::bench {
namespace {

class LeasekvTarget final : public Target {
 public:
  explicit LeasekvTarget(std::unique_ptr<Client> client) : client_(std::move(client)) {}

  Status Get(std::string_view key, std::string* value) override { return client_->Get(key, value); }

  Status Set(std::string_view key, std::string_view value) override {
    return client_->Set(key, value);
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    client_->GetBatch(keys, results);
  }

  void SetBatch(std::span<const KeyValue> items, std::vector<Status>* results) override {
    *results = client_->SetBatch(items);
  }

  std::string_view transport() const override { return TransportName(client_->transport()); }
  Counters counters() const override { return client_->counters(); }

  std::optional<double> LeaseTermSeconds() override {
    std::map<std::string, double> stats;
    if (!client_->Stats(&stats).ok()) return std::nullopt;
    const auto term = stats.find("lease_term_s");
    return term == stats.end() ? std::nullopt : std::optional(term->second);
  }

 private:
  std::unique_ptr<Client> client_;
};

}  // namespace

Result<std::unique_ptr<Target>> OpenLeasekv(const std::string& address, const Options& options) {
  std::unique_ptr<Client> client;
  LEASEKV_RETURN_IF_ERROR(Client::Open(options, address, &client));
  return std::make_unique<LeasekvTarget>(std::move(client));
}

}  // namespace leasekv::bench
