#pragma once

#include <deque>
#include <mutex>
#include <optional>
#include <string>

namespace leasekv::server::redis {

// A store lists its keys in byte order, and a key does not fit in SCAN's cursor. So the cursor is a
// number for the last key, of which the latest are kept here. Any thread may call it.
class ScanCursors {
 public:
  // `first` should be past the numbers of any former server.
  explicit ScanCursors(uint64_t first) : first_(first) {}

  uint64_t Add(std::string last_key) {
    const std::lock_guard lock(mutex_);
    if (keys_.size() == kKept) {
      keys_.pop_front();
      ++first_;
    }
    keys_.push_back(std::move(last_key));
    return first_ + keys_.size() - 1;
  }

  std::optional<std::string> Find(uint64_t cursor) {
    const std::lock_guard lock(mutex_);
    return cursor - first_ < keys_.size() ? std::optional(keys_[cursor - first_]) : std::nullopt;
  }

 private:
  static constexpr size_t kKept = 8192;

  std::mutex mutex_;
  std::deque<std::string> keys_;
  uint64_t first_;
};

}  // namespace leasekv::server::redis
