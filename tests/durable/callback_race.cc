// A compaction filter that races with the main thread on purpose, for ThreadSanitizer to report.

#include <rocksdb/compaction_filter.h>
#include <rocksdb/db.h>
#include <rocksdb/env.h>

#include <atomic>
#include <thread>

namespace {

// Relaxed accesses order the two threads in time, but not for ThreadSanitizer.
struct RacingFilter final : rocksdb::CompactionFilter {
  const char* Name() const override { return "Racing"; }
  bool Filter(int /*level*/, const rocksdb::Slice& /*key*/, const rocksdb::Slice& /*value*/,
              std::string* /*new_value*/, bool* /*changed*/) const override {
    ++unguarded;
    called.store(true, std::memory_order_relaxed);
    return false;
  }
  mutable int64_t unguarded = 0;
  mutable std::atomic<bool> called = false;
};

template <typename Db = rocksdb::DB>
std::unique_ptr<Db> Open(const rocksdb::Options& options) {
  std::unique_ptr<Db> db;
  if constexpr (requires { Db::Open(options, "/db", &db); }) {
    Db::Open(options, "/db", &db).PermitUncheckedError();
  } else if (Db* made = nullptr; Db::Open(options, "/db", &made).ok()) {
    db.reset(made);
  }
  return db;
}

}  // namespace

int main() {
  const std::unique_ptr<rocksdb::Env> memory(rocksdb::NewMemEnv(rocksdb::Env::Default()));
  const RacingFilter filter;
  rocksdb::Options options;
  options.env = memory.get();
  options.create_if_missing = true;
  options.compaction_filter = &filter;
  const std::unique_ptr<rocksdb::DB> db = Open(options);
  if (!db || !db->Put({}, "key", "value").ok()) return 2;
  const std::jthread compactor([&] { db->CompactRange({}, nullptr, nullptr); });
  while (!filter.called.load(std::memory_order_relaxed)) std::this_thread::yield();
  return ++filter.unguarded == 0 ? 2 : 0;
}
