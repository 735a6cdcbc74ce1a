#pragma once

#include "proto/record.h"

namespace leasekv::server {

// Lets a simulation watch a store, and run readers in the middle of its operations.
class StoreObserver {
 public:
  virtual ~StoreObserver() = default;
  virtual void OnStep() = 0;  // After each change that a reader could see.
  virtual void OnEvict(const proto::RecordHeader& record) = 0;
};

}  // namespace leasekv::server
