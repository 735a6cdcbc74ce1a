#pragma once

#include <fuzzer/FuzzedDataProvider.h>

#include <string_view>

// Each takes any bytes, and aborts if the product does something wrong with them.

namespace leasekv::fuzz {

void Requests(FuzzedDataProvider& input);
void Memcached(FuzzedDataProvider& input);
void Redis(FuzzedDataProvider& input);
void RedisCommands(FuzzedDataProvider& input);
void RedisParser(FuzzedDataProvider& input);
void Transactions(FuzzedDataProvider& input);
void Replies(FuzzedDataProvider& input);
void Records(FuzzedDataProvider& input);
void Workloads(FuzzedDataProvider& input);
void Traces(FuzzedDataProvider& input);
void Etcd(FuzzedDataProvider& input);
void Stored(FuzzedDataProvider& input);
void Restart(FuzzedDataProvider& input);

void Require(bool holds, std::string_view what);

}  // namespace leasekv::fuzz
