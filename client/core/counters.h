#pragma once

#include <atomic>

#include "leasekv/client.h"

namespace leasekv::client {

// One core's part of a client's Counters. One thread adds to them, and any may read them.
struct alignas(64) CoreCounters {
  struct Counter : std::atomic<uint64_t> {
    // Unlike an atomic addition, this takes no locked instruction.
    void Add(uint64_t amount = 1) {
      store(load(std::memory_order_relaxed) + amount, std::memory_order_relaxed);
    }
  };

  void AddTo(Counters& sum) const {
    sum.gets += gets;
    sum.local_hits += local_hits;
    sum.reads += reads;
    sum.messages += messages;
    sum.warm_gets += warm_gets;
    sum.warm_reads += warm_reads;
    sum.renewed_keys += renewed_keys;
    sum.reconnects += reconnects;
  }

  Counter gets, local_hits, reads, messages, warm_gets, warm_reads, renewed_keys, reconnects;
};

}  // namespace leasekv::client
