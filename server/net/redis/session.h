#pragma once

#include <map>

#include "client/core/task.h"
#include "server/net/redis/parser.h"
#include "server/net/redis/script.h"
#include "server/net/redis/watches.h"

namespace leasekv::server::redis {

using client::Task;
struct CommandInfo;

// What a client has chosen for its connection.
struct Settings {
  enum class Tracking { kOff, kAll, kOptIn, kOptOut };

  int protocol = 2;
  size_t database = 0;
  std::optional<Role> role;  // None until it logs in, if it must.
  std::string name;
  std::string library;
  std::string library_version;
  Tracking tracking = Tracking::kOff;
};

// The commands since MULTI.
struct Queue {
  struct Entry {
    const CommandInfo* info;
    std::vector<std::string> arguments;
  };

  std::vector<Entry> entries;
  size_t bytes = 0;
  bool is_doomed = false;  // One has been refused.
};

// One connection's state, as its commands see it. A command that needs the engine more than once is
// a coroutine, which awaits Ask.
struct Session {
  // The outcome lasts until the coroutine next awaits.
  struct Asking : std::suspend_always {
    void await_suspend(std::coroutine_handle<> task) const { session.waiter = task; }
    const Outcome& await_resume() const { return *session.outcome; }
    Session& session;
  };

  struct AwaitingMemory : std::suspend_always {
    bool await_ready() const { return session.heap.MayGrow(); }
    void await_suspend(std::coroutine_handle<> task) const {
      session.waiter = task;
      session.awaits_memory = true;
    }
    Session& session;
  };

  Session(Service& its_service, TcpStream& stream)
      : service(its_service), out(settings.protocol, &stream), watches(its_service) {}

  // What the command refers to must last until it has its outcome.
  Asking Ask(const proto::Command& command) {
    question = command;
    return {{}, *this};
  }

  // Comes before a command gathers a long reply.
  AwaitingMemory AwaitMemory() { return {{}, *this}; }

  // Whether its client may cache what the present command reads.
  bool tracks_reads() const {
    return settings.tracking != Settings::Tracking::kOff &&
           (settings.tracking == Settings::Tracking::kOptIn) == has_opted;
  }

  // Another member's key may come and go unheard of, and its stamp is then zero again. So a client
  // that has found it in between would build on a value that is gone.
  void NoteSuccess(const proto::Command& step) {
    if (stamps.empty() || !step.Is(proto::kStep) || service.engine.ownership() == nullptr) return;
    if (const auto stamp = stamps.find(step.key); stamp != stamps.end() && stamp->second == 0)
      watches.BreakGuard();
  }

  void EndTransaction() {
    queue.reset();
    stamps.clear();
    watches.StopGuarding();
  }

  size_t heap_bytes() const {
    return (queue ? queue->bytes : 0) + gathered_bytes + out.heap_bytes();
  }

  Service& service;
  const uint64_t id = ++service.redis_clients;
  std::string address;
  bool is_private = false;  // No other host can see a token that it sends.
  Settings settings;
  Writer out;
  HeapShare heap{service.redis_heap};
  Script script;
  Watches watches;

  std::optional<Queue> queue;
  std::map<std::string, uint64_t, std::less<>> stamps;  // Of the keys named in WATCH, as they were.
  size_t gathered_bytes = 0;                            // What the running command holds.
  size_t gets_left = 0;  // The script's last so many steps are to be answered as GETs of their own.
  bool has_opted = false;    // CLIENT CACHING has come before this command,
  bool opts_next = false;    // or is this command.
  ServerTime next_guess_at;  // At a token.
  bool has_quit = false;

  std::optional<proto::Command> question;
  bool awaits_memory = false;
  std::coroutine_handle<> waiter;
  const Outcome* outcome = nullptr;
};

}  // namespace leasekv::server::redis
