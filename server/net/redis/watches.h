#pragma once

#include <set>
#include <unordered_map>

#include "server/net/redis/writer.h"
#include "server/net/service.h"

namespace leasekv::server::redis {

// The keys whose changes one connection hears of, through the engine's table of holders: those that
// its client caches, and those that it has named in WATCH.
class Watches {
 public:
  explicit Watches(Service& service) : service_(service) {}
  Watches(const Watches&) = delete;
  Watches& operator=(const Watches&) = delete;
  ~Watches();

  void Attach(std::shared_ptr<Mailbox> mailbox) { mailbox_ = std::move(mailbox); }
  void OnNotices(std::string_view record_ids);

  // For CLIENT TRACKING. Track comes before the read, and NoteTtl after it. A key that cannot be
  // followed is invalidated at once, so that the client does not keep it.
  void Track(std::string_view stored_key);
  void NoteTtl(std::string_view stored_key, Duration ttl);
  void Invalidate(std::string_view stored_key);
  void StopTracking() {
    if (has_tracked_) DropTracked();
  }
  // Invalidates the keys that would expire before the next call, and some others if memory is
  // short.
  void Tick();
  bool has_pushes() const { return was_flushed_ || !invalid_.empty(); }
  void WritePushes(Writer& out);

  // For WATCH. This only adds to the stamps that EXEC compares: it also sees a key that has come
  // and gone. False if there is no memory for it.
  bool Guard(std::string_view stored_key);
  void BreakGuard() { is_guard_broken_ = true; }
  bool is_guard_broken() const { return is_guard_broken_; }
  void StopGuarding();

 private:
  struct Entry {
    std::string key;
    ByteBudget::Share tracked;  // Each of these is set while it is watched for that purpose.
    ByteBudget::Share guarded;
    ServerTime expiry = proto::kNever;
  };
  using Entries = std::unordered_map<uint64_t, Entry>;

  Entry* Add(std::string_view stored_key);
  void Untrack(Entries::iterator entry, bool tells_client);
  void DropTracked();
  void InvalidateSome(size_t count);
  void DropIfUnused(Entries::iterator entry);
  void SetExpiry(Entries::iterator entry, ServerTime expiry);

  Service& service_;
  std::shared_ptr<Mailbox> mailbox_;
  Entries entries_;  // By the key's hash.
  std::set<std::pair<ServerTime, uint64_t>> expiries_;
  std::vector<uint64_t> guarded_;
  std::vector<std::string> invalid_;  // The client is still to be told of these.
  bool has_tracked_ = false;
  bool was_flushed_ = false;
  bool is_guard_broken_ = false;
};

}  // namespace leasekv::server::redis
