#pragma once

#include <atomic>
#include <deque>
#include <functional>
#include <mutex>
#include <vector>

#include "common/bytes.h"
#include "proto/index_format.h"

namespace leasekv::server {

// Lets any thread signal one connection: with a recall for its client, or to retry a waiting write.
// The mailbox outlives the connection for as long as the client's read leases last.
class Mailbox {
 public:
  // `wake` schedules the connection's runner. It is called with locks held, so it must do no more.
  explicit Mailbox(std::function<void()> wake) : wake_(std::move(wake)) {}

  // Orders mailboxes the same way in every run, which their addresses would not.
  uint64_t serial() const { return serial_; }

  void Post(const proto::RecordId& recall) {
    const std::lock_guard lock(mutex_);
    // Notices of flushes would pile up for a client that does not read.
    if (!wake_ || (!recalls_.empty() && BytesOf(recalls_.back()) == BytesOf(recall))) return;
    recalls_.push_back(recall);
    if (!has_recalls_.exchange(true)) wake_();
  }

  void Wake() {
    const std::lock_guard lock(mutex_);
    if (wake_) wake_();
  }

  bool has_recalls() const { return has_recalls_; }

  std::vector<proto::RecordId> TakeRecalls(size_t most) {
    const std::lock_guard lock(mutex_);
    const auto end = recalls_.begin() + static_cast<ptrdiff_t>(std::min(most, recalls_.size()));
    std::vector<proto::RecordId> taken(recalls_.begin(), end);
    recalls_.erase(recalls_.begin(), end);
    has_recalls_ = !recalls_.empty();
    return taken;
  }

  // Call when the connection ends. Its leases stay, since the client may go on using its copies.
  void Close() {
    const std::lock_guard lock(mutex_);
    wake_ = nullptr;
    recalls_.clear();
  }

  // The client has said that it uses none of its leases any more.
  void ReleaseAll() { released_ = true; }
  bool released() const { return released_; }

 private:
  static inline std::atomic<uint64_t> made_ = 0;

  const uint64_t serial_ = made_++;
  std::mutex mutex_;
  std::function<void()> wake_;
  std::deque<proto::RecordId> recalls_;
  std::atomic<bool> has_recalls_ = false;
  std::atomic<bool> released_ = false;
};

}  // namespace leasekv::server
