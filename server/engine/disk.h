#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "proto/messages.h"
#include "server/store/store.h"

namespace leasekv::server {

// What the engine asks of a durable tier. Any thread may call it, and no call blocks.
//
// A call that returns ok runs its callback once, later and on another thread. The views that it was
// given must last until then.
class Disk {
 public:
  struct Record {
    Attributes attributes;
    std::string_view value;
  };
  using Found = Result<std::optional<Record>>;  // Its TTL may have ended.

  struct Write {
    std::string_view key;          // Empty for every key of `databases`.
    std::optional<Record> record;  // None deletes.
    proto::Databases databases = proto::Databases::All();
    std::function<void(const Status&)> done = [](const Status&) {};
    // Runs after `done` has for the whole group, so that a session is woken once.
    std::function<void()> wake = [] {};
  };

  // Keys in byte order, each after its u16 size. They fit in one reply.
  struct Page {
    std::string keys;
    bool last = true;
  };

  virtual ~Disk() = default;

  virtual Status Read(std::string_view key, std::function<void(const Found&)> done) = 0;

  // Writes are stored, and their callbacks run, in order. When one fails, so does every write that
  // is accepted before its callback returns, since those may build on it. A crash keeps all of
  // those of one call, or none. They are moved from.
  virtual Status Commit(std::span<Write> writes) = 0;

  // Starts on the writes so far. Until then they gather, to share one sync.
  virtual void Dispatch() = 0;

  virtual Status List(std::string prefix, proto::Databases databases, std::string after,
                      std::function<void(Result<Page>)> done) = 0;
  virtual Status Backup(std::string name, std::function<void(const Status&)> done) = 0;

  // The next server's clock will start from here or later, whatever the wall clock does. While
  // it cannot advance, Read fails for a record whose TTL has ended since.
  virtual ServerTime recorded_time() const = 0;

  virtual void AddStats(proto::Stats& stats) const = 0;
};

// Adds a key to a page, if it fits.
inline bool AddToPage(std::string_view key, std::string& page) {
  const uint16_t size = key.size();
  if (page.size() + sizeof(size) + size > proto::kMaxReplyBody) return false;
  page.append(BytesOf(size)).append(key);
  return true;
}

}  // namespace leasekv::server
