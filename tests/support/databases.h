#pragma once

#include <set>

#include "client/client_impl.h"
#include "tests/support/matchers.h"

namespace leasekv {

// Flushes the databases of an empty server one at a time, and lists and reads them in between.
// `displace` takes the records out of the server's memory, if they can be elsewhere.
class DatabaseCheck {
 public:
  DatabaseCheck(const std::unique_ptr<Client>& client, std::function<void()> displace)
      : client_(client), displace_(std::move(displace)) {
    // Database 0 has keys on both sides of the others, and some that nearly have their prefix.
    const std::string marker(proto::kDatabaseMarker);
    keys_[0] = {"plain", "\xFF\xFF", marker, proto::DatabasePrefix(0), proto::DatabasePrefix(16)};
    for (const size_t database : {1, 2, 15}) {
      for (const char* name : {"", "plain", "\xFF\xFF"})
        keys_[database].insert(proto::DatabasePrefix(database) + name);
    }
  }

  void Run() {
    for (const auto& [flushed, its_keys] : keys_) {
      SCOPED_TRACE(flushed);
      for (const auto& [database, keys] : keys_) {
        for (const std::string& key : keys) ASSERT_OK(client_->Set(key, key));
      }
      displace_();
      const proto::Databases only = proto::Databases::Only(flushed);
      EXPECT_EQ(ValueOf(*client_, *its_keys.begin()), *its_keys.begin());  // One is in memory.
      ASSERT_OK(Client::Impl::Of(*client_).Run(
          std::nullopt, [&](client::Job& job) { return client::FlushDatabases(job, only); }));
      ExpectAllBut(flushed);
      displace_();
      ExpectAllBut(flushed);
    }
  }

 private:
  void ExpectAllBut(size_t flushed) {
    for (const auto& [database, keys] : keys_) {
      std::multiset<std::string> listed;
      client::KeyListing listing("", /*needs_still_map=*/false, proto::Databases::Only(database));
      const auto visit = [&](std::string_view key) {
        if (!key.starts_with("filler")) listed.emplace(key);
        return true;
      };
      ASSERT_OK(Client::Impl::Of(*client_).Run(
          std::nullopt, [&](client::Job& job) { return listing.Visit(job, visit); }));
      const bool is_kept = database != flushed;
      EXPECT_THAT(listed, testing::ElementsAreArray(is_kept ? keys : std::set<std::string>()));
      for (const std::string& key : keys) EXPECT_EQ(ValueOf(*client_, key), is_kept ? key : kMiss);
    }
  }

  const std::unique_ptr<Client>& client_;  // A restart replaces it.
  const std::function<void()> displace_;
  std::map<size_t, std::set<std::string>> keys_;
};

}  // namespace leasekv
