#include <map>
#include <thread>

#include "common/fork.h"
#include "common/units.h"
#include "leasekv/c.h"
#include "leasekv/client.h"

// NOLINTBEGIN(readability-identifier-naming)
struct leasekv_options {
  leasekv::Options options;
};

struct leasekv_client {
  // What a thread's latest call has pointed to.
  struct Results {
    std::string value;
    std::vector<leasekv::GetResult> batch;
  };

  Results& results() {
    // So that a thread which keeps to one client takes no lock.
    thread_local std::pair<uint64_t, Results*> last;
    if (last.first == serial) return *last.second;
    const std::lock_guard lock(leasekv::ForkDetector::Mutex());
    last = {serial, &by_thread[std::this_thread::get_id()]};
    return *last.second;
  }

  static inline std::atomic<uint64_t> opened = 0;
  const uint64_t serial = ++opened;
  std::unique_ptr<leasekv::Client> client;
  std::map<std::thread::id, Results> by_thread;
};
// NOLINTEND(readability-identifier-naming)

namespace leasekv {
namespace {

static_assert(LEASEKV_UNSUPPORTED == static_cast<int>(Code::kUnsupported));
static_assert(LEASEKV_ATOMIC_CHECK == static_cast<int>(AtomicWrite::Kind::kCheck));

thread_local Status last_failure;
thread_local std::string last_failure_text;

// No exception may cross into C. The only ones are for lack of memory, at any point of a call.
template <typename Call>
int Guard(Call call) {
  Status status(Code::kUnknownOutcome);
  try {
    status = call();
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
  }
  if (!status.ok()) last_failure = status;
  return static_cast<int>(status.code());
}

Status NullArgument() {
  return Error(Code::kInvalidArgument, "a pointer that the call needs is null");
}

template <typename T>
bool IsGiven(T* pointer) {
  return pointer != nullptr;
}
bool IsGiven(leasekv_bytes bytes) { return bytes.data != nullptr || bytes.size == 0; }
bool IsGiven(std::span<const leasekv_bytes> list) {
  return list.empty() ||
         (list.data() != nullptr &&
          std::all_of(list.begin(), list.end(), [](auto bytes) { return IsGiven(bytes); }));
}

template <typename Call, typename... Needed>
int With(leasekv_client* client, Call call, Needed... needed) {
  return Guard([&] {
    return (IsGiven(client) && ... && IsGiven(needed)) ? call(*client->client) : NullArgument();
  });
}

std::string_view View(leasekv_bytes bytes) { return {bytes.data, bytes.size}; }

std::vector<std::string_view> Views(std::span<const leasekv_bytes> list) {
  std::vector<std::string_view> views(list.size());
  std::transform(list.begin(), list.end(), views.begin(), View);
  return views;
}

// Too long a time stays too long, and is refused as such.
Duration Milliseconds(uint64_t count) {
  return std::min<uint64_t>(count, Duration::max() / 1ms) * Duration(1ms);
}

WriteOptions OptionsOf(const leasekv_write* write) {
  if (write == nullptr) return {};
  return {.ttl = Milliseconds(write->ttl_ms),
          .flags = write->flags,
          .lease_for = Milliseconds(write->lease_for_ms)};
}

WriteOptions ChainOptionsOf(const leasekv_write* write, leasekv_bytes after) {
  WriteOptions options = OptionsOf(write);
  if (IsGiven(after)) options.after = View(after);
  options.chain = true;
  return options;
}

LoadOptions OptionsOf(const leasekv_load* load) {
  if (load == nullptr) return {};
  LoadOptions options{.ttl = Milliseconds(load->ttl_ms), .flags = load->flags};
  if (load->load_limit_ms != 0) options.load_limit = Milliseconds(load->load_limit_ms);
  return options;
}

Status Describe(leasekv_record* record, Status status, leasekv_bytes value,
                const RecordInfo& info) {
  if (record != nullptr)
    *record = {value, info.version, info.flags, static_cast<int>(status.code())};
  return status;
}

// So that a call that is refused as a whole leaves no record that seems ok.
void MarkRefused(leasekv_record* records, size_t count) {
  if (records != nullptr)
    std::fill_n(records, count, leasekv_record{.code = LEASEKV_INVALID_ARGUMENT});
}

void KeepFirstFailure(Status& first, const Status& next) {
  if (next.ok() || next.IsNotFound()) return;
  if (first.ok() || first.code() == Code::kNotLeased) first = next;
}

// `fetch(key, value, info)` is a call of `client`.
template <typename Fetch>
int GetRecord(leasekv_client* client, leasekv_bytes key, leasekv_record* record, Fetch fetch) {
  const auto get = [&](Client&) {
    const std::string own_key(View(key));  // It may be the value that the last call gave.
    std::string& value = client->results().value;
    RecordInfo info;
    const Status status = fetch(own_key, &value, &info);
    return Describe(record, status, {value.data(), value.size()}, info);
  };
  MarkRefused(record, 1);
  return With(client, get, key);
}

// `batch(client)` gives a status for each key.
template <typename Batch, typename... Needed>
int WithCodes(leasekv_client* client, size_t count, int32_t* codes, Batch batch, Needed... needed) {
  const auto run = [&](Client& inner) {
    Status first;
    for (const Status& status : batch(inner)) {
      if (codes != nullptr) *codes++ = static_cast<int>(status.code());
      KeepFirstFailure(first, status);
    }
    return first;
  };
  if (codes != nullptr) std::fill_n(codes, count, LEASEKV_INVALID_ARGUMENT);
  return With(client, run, needed...);
}

template <typename... Needed>
int SetBatch(leasekv_client* client, std::span<const leasekv_bytes> keys,
             std::span<const leasekv_bytes> values, const WriteOptions& options, int32_t* codes,
             Needed... needed) {
  const auto set = [&](Client& inner) {
    std::vector<KeyValue> items(keys.size());
    for (size_t i = 0; i < keys.size(); ++i) items[i] = {View(keys[i]), View(values[i])};
    return inner.SetBatch(items, options);
  };
  return WithCodes(client, keys.size(), codes, set, keys, values, needed...);
}

// `buffer_at(i)` gives each key's buffer.
template <typename BufferAt, typename... Needed>
int GetInto(leasekv_client* client, std::span<const leasekv_bytes> keys, leasekv_record* records,
            BufferAt buffer_at, Needed... needed) {
  const auto get = [&](Client& inner) {
    std::vector<KeyBuffer> items(keys.size());
    for (size_t i = 0; i < keys.size(); ++i) items[i] = {View(keys[i]), buffer_at(i)};
    const std::vector<GetIntoResult> results = inner.GetBatchInto(items);
    Status first;
    for (size_t i = 0; i < keys.size(); ++i) {
      const auto& [status, size, info] = results[i];
      const leasekv_bytes value{status.ok() ? items[i].buffer.data() : nullptr, size};
      KeepFirstFailure(first,
                       Describe(records != nullptr ? &records[i] : nullptr, status, value, info));
    }
    return first;
  };
  MarkRefused(records, keys.size());
  return With(client, get, keys, needed...);
}

// `fetch(client, figures)` gets them all.
template <typename Fetch, typename... Needed>
int GetFigure(leasekv_client* client, const char* name, double* value, Fetch fetch,
              Needed... needed) {
  const auto find = [&](Client& inner) -> Status {
    std::map<std::string, double> figures;
    LEASEKV_RETURN_IF_ERROR(fetch(inner, &figures));
    if (!figures.contains(name)) return Status(Code::kNotFound);
    if (value != nullptr) *value = figures[name];
    return {};
  };
  return With(client, find, name, needed...);
}

Status SetOption(Options& options, std::string_view name, std::string_view value) {
  if (name == "transport") return ParseTransport(value, &options.transport);
  if (name == "auth_token") {
    options.auth_token = value;
  } else if (name == "rdma_device") {
    options.rdma_device = value;
  } else if (name == "timeout") {
    LEASEKV_ASSIGN_OR_RETURN(options.timeout, ParseDuration(value));
  } else if (name == "address_cache") {
    LEASEKV_ASSIGN_OR_RETURN(options.address_cache_bytes, ParseSize(value));
  } else if (name == "local_cache") {
    LEASEKV_ASSIGN_OR_RETURN(const uint64_t bytes, ParseSize(value));
    options.local_cache.reset();
    if (bytes != 0) return LocalCache::Create({.bytes = bytes}, &options.local_cache);
  } else {
    return Error(Code::kInvalidArgument, Quote(name),
                 " is not an option; use transport, auth_token, timeout, local_cache, "
                 "address_cache or rdma_device");
  }
  return {};
}

}  // namespace
}  // namespace leasekv

using namespace leasekv;

const char* leasekv_version() { return LEASEKV_VERSION; }

const char* leasekv_error() {
  try {
    return (last_failure_text = last_failure.ToString()).c_str();
  } catch (const std::exception&) {
    return "out of memory";
  }
}

leasekv_options* leasekv_options_new() { return new (std::nothrow) leasekv_options; }
void leasekv_options_free(leasekv_options* options) { delete options; }

int leasekv_options_set(leasekv_options* options, const char* name, const char* value) {
  return Guard([&] {
    return IsGiven(options) && IsGiven(name) && IsGiven(value)
               ? SetOption(options->options, name, value)
               : NullArgument();
  });
}

int leasekv_open(const leasekv_options* options, const char* address, leasekv_client** client) {
  return Guard([&]() -> Status {
    if (address == nullptr || client == nullptr) return NullArgument();
    *client = nullptr;
    auto opened = std::make_unique<leasekv_client>();
    LEASEKV_RETURN_IF_ERROR(
        Client::Open(options != nullptr ? options->options : Options(), address, &opened->client));
    *client = opened.release();
    return {};
  });
}

void leasekv_close(leasekv_client* client) { delete client; }

const char* leasekv_transport(const leasekv_client* client) {
  return client != nullptr ? TransportName(client->client->transport()).data() : "";
}

int leasekv_get(leasekv_client* client, leasekv_bytes key, leasekv_record* record) {
  return GetRecord(client, key, record, [&](auto& name, auto* value, auto* info) {
    return client->client->Get(name, value, info);
  });
}

int leasekv_get_range(leasekv_client* client, leasekv_bytes key, uint64_t offset, uint64_t length,
                      leasekv_record* record) {
  return GetRecord(client, key, record, [&](auto& name, auto* value, auto* info) {
    return client->client->GetRange(name, offset, length, value, info);
  });
}

int leasekv_get_and_touch(leasekv_client* client, leasekv_bytes key, uint64_t ttl_ms,
                          leasekv_record* record) {
  return GetRecord(client, key, record, [&](auto& name, auto* value, auto* info) {
    return client->client->GetAndTouch(name, Milliseconds(ttl_ms), value, info);
  });
}

int leasekv_get_or_load(leasekv_client* client, leasekv_bytes key, leasekv_loader loader,
                        void* context, const leasekv_load* load, leasekv_record* record) {
  int loader_result = LEASEKV_OK;  // It need not be one of our codes.
  const auto run_loader = [&](std::string* value) -> Status {
    leasekv_bytes loaded{};
    loader_result = loader(context, &loaded);
    if (loader_result != LEASEKV_OK) {
      return Error(Code::kUnavailable, "the loader returned ", loader_result,
                   ", so nothing was stored");
    }
    if (!IsGiven(loaded)) return NullArgument();
    *value = View(loaded);
    return {};
  };
  const int code =
      GetRecord(client, key, record, [&](auto& name, std::string* result, RecordInfo*) {
        if (loader == nullptr) return NullArgument();
        std::string value;  // The loader's own calls overwrite `result`.
        Status status = client->client->GetOrLoad(name, run_loader, &value, OptionsOf(load));
        *result = std::move(value);
        return status;
      });
  if (loader_result == LEASEKV_OK) return code;
  if (record != nullptr) record->code = loader_result;
  return loader_result;
}

int leasekv_exists(leasekv_client* client, leasekv_bytes key) {
  return With(
      client, [&](Client& inner) { return inner.Exists(View(key)); }, key);
}

int leasekv_set(leasekv_client* client, leasekv_bytes key, leasekv_bytes value,
                const leasekv_write* write) {
  const auto set = [&](Client& inner) {
    return inner.Set(View(key), View(value), OptionsOf(write));
  };
  return With(client, set, key, value);
}

int leasekv_add(leasekv_client* client, leasekv_bytes key, leasekv_bytes value,
                const leasekv_write* write) {
  const auto add = [&](Client& inner) {
    return inner.Add(View(key), View(value), OptionsOf(write));
  };
  return With(client, add, key, value);
}

int leasekv_compare_and_set(leasekv_client* client, leasekv_bytes key, leasekv_bytes value,
                            uint64_t version, const leasekv_write* write) {
  const auto set = [&](Client& inner) {
    return inner.CompareAndSet(View(key), View(value), version, OptionsOf(write));
  };
  return With(client, set, key, value);
}

int leasekv_append(leasekv_client* client, leasekv_bytes key, leasekv_bytes tail) {
  const auto append = [&](Client& inner) { return inner.Append(View(key), View(tail)); };
  return With(client, append, key, tail);
}

int leasekv_prepend(leasekv_client* client, leasekv_bytes key, leasekv_bytes head) {
  const auto prepend = [&](Client& inner) { return inner.Prepend(View(key), View(head)); };
  return With(client, prepend, key, head);
}

int leasekv_increment(leasekv_client* client, leasekv_bytes key, uint64_t amount, uint64_t* count) {
  const auto increment = [&](Client& inner) { return inner.Increment(View(key), amount, count); };
  return With(client, increment, key);
}

int leasekv_decrement(leasekv_client* client, leasekv_bytes key, uint64_t amount, uint64_t* count) {
  const auto decrement = [&](Client& inner) { return inner.Decrement(View(key), amount, count); };
  return With(client, decrement, key);
}

int leasekv_touch(leasekv_client* client, leasekv_bytes key, uint64_t ttl_ms) {
  const auto touch = [&](Client& inner) { return inner.Touch(View(key), Milliseconds(ttl_ms)); };
  return With(client, touch, key);
}

int leasekv_delete(leasekv_client* client, leasekv_bytes key) {
  return With(
      client, [&](Client& inner) { return inner.Delete(View(key)); }, key);
}

int leasekv_delete_prefix(leasekv_client* client, leasekv_bytes prefix, uint64_t* count) {
  const auto remove = [&](Client& inner) { return inner.DeletePrefix(View(prefix), count); };
  return With(client, remove, prefix);
}

int leasekv_get_ttl(leasekv_client* client, leasekv_bytes key, uint64_t* ttl_ms) {
  Duration ttl{0};
  const int code = With(
      client, [&](Client& inner) { return inner.GetTtl(View(key), &ttl); }, key);
  if (ttl_ms != nullptr) *ttl_ms = std::chrono::ceil<std::chrono::milliseconds>(ttl).count();
  return code;
}

int leasekv_flush(leasekv_client* client) {
  return With(client, [](Client& inner) { return inner.Flush(); });
}

int leasekv_get_batch(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                      leasekv_record* records) {
  const auto get = [&](Client& inner) {
    std::vector<GetResult> results;
    inner.GetBatch(Views({keys, count}), &results);
    const std::vector<GetResult>& kept = client->results().batch = std::move(results);
    Status first;
    for (size_t i = 0; i < count; ++i) {
      const auto& [status, value, info] = kept[i];
      KeepFirstFailure(first, Describe(records != nullptr ? &records[i] : nullptr, status,
                                       {value.data(), value.size()}, info));
    }
    return first;
  };
  MarkRefused(records, count);
  return With(client, get, std::span(keys, count));
}

int leasekv_set_batch(leasekv_client* client, const leasekv_bytes* keys,
                      const leasekv_bytes* values, size_t count, const leasekv_write* write,
                      int32_t* codes) {
  return SetBatch(client, {keys, count}, {values, count}, OptionsOf(write), codes);
}

int leasekv_set_chain(leasekv_client* client, leasekv_bytes after, const leasekv_bytes* keys,
                      const leasekv_bytes* values, size_t count, const leasekv_write* write,
                      int32_t* codes) {
  return SetBatch(client, {keys, count}, {values, count}, ChainOptionsOf(write, after), codes,
                  after);
}

int leasekv_write_atomically(leasekv_client* client, const leasekv_atomic_write* writes,
                             size_t count) {
  return With(client, [&](Client& inner) {
    if (writes == nullptr && count > 0) return NullArgument();
    std::vector<AtomicWrite> all(count);
    for (size_t i = 0; i < count; ++i) {
      const leasekv_atomic_write& write = writes[i];
      if (!IsGiven(write.key) || !IsGiven(write.value)) return NullArgument();
      // An unknown kind stays unknown, and is refused as such.
      all[i] = {.kind = static_cast<AtomicWrite::Kind>(std::min<uint32_t>(write.kind, UINT8_MAX)),
                .key = View(write.key),
                .value = View(write.value),
                .ttl = Milliseconds(write.ttl_ms),
                .flags = write.flags};
      if (write.version != nullptr) all[i].version = *write.version;
    }
    return inner.WriteAtomically(all);
  });
}

int leasekv_exists_batch(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                         int32_t* codes) {
  const auto ask = [&](Client& inner) { return inner.ExistsBatch(Views({keys, count})); };
  return WithCodes(client, count, codes, ask, std::span(keys, count));
}

int leasekv_delete_batch(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                         int32_t* codes) {
  const auto remove = [&](Client& inner) { return inner.DeleteBatch(Views({keys, count})); };
  return WithCodes(client, count, codes, remove, std::span(keys, count));
}

int leasekv_longest_prefix(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                           uint32_t lease_for_ms, size_t* present) {
  const auto find = [&](Client& inner) {
    size_t unwanted = 0;
    return inner.LongestPrefix(Views({keys, count}), present != nullptr ? present : &unwanted,
                               {.lease_for = Milliseconds(lease_for_ms)});
  };
  return With(client, find, std::span(keys, count));
}

int leasekv_register_buffer(leasekv_client* client, void* buffer, size_t size) {
  return With(client, [&](Client& inner) {
    return inner.RegisterBuffer({static_cast<char*>(buffer), size});
  });
}

int leasekv_unregister_buffer(leasekv_client* client, void* buffer, size_t size) {
  return With(client, [&](Client& inner) {
    return inner.UnregisterBuffer({static_cast<char*>(buffer), size});
  });
}

int leasekv_get_into(leasekv_client* client, leasekv_bytes key, void* buffer, size_t size,
                     leasekv_record* record) {
  leasekv_record own;
  if (record == nullptr) record = &own;
  const int code = leasekv_get_batch_into(client, &key, &buffer, &size, 1, record);
  return code != LEASEKV_OK ? code : Guard([&] { return Status(static_cast<Code>(record->code)); });
}

int leasekv_get_into_parts(leasekv_client* client, leasekv_bytes key, void* const* buffers,
                           const size_t* sizes, size_t count, leasekv_record* record) {
  const auto get = [&](Client& inner) {
    std::vector<std::span<char>> parts(count);
    for (size_t i = 0; i < count; ++i) parts[i] = {static_cast<char*>(buffers[i]), sizes[i]};
    const auto [status, size, info] = inner.GetIntoParts(View(key), parts);
    return Describe(record, status, {nullptr, size}, info);
  };
  MarkRefused(record, 1);
  return With(client, get, key, buffers, sizes);
}

int leasekv_set_from_parts(leasekv_client* client, leasekv_bytes after, leasekv_bytes key,
                           const leasekv_bytes* parts, size_t count, const leasekv_write* write) {
  const auto set = [&](Client& inner) {
    std::vector<std::span<const char>> buffers(count);
    for (size_t i = 0; i < count; ++i) buffers[i] = View(parts[i]);
    return inner.SetFromParts(View(key), buffers, ChainOptionsOf(write, after));
  };
  return With(client, set, after, key, std::span(parts, count));
}

int leasekv_get_batch_into(leasekv_client* client, const leasekv_bytes* keys, void* const* buffers,
                           const size_t* sizes, size_t count, leasekv_record* records) {
  const auto buffer_at = [&](size_t i) {
    return std::span(static_cast<char*>(buffers[i]), sizes[i]);
  };
  return GetInto(client, {keys, count}, records, buffer_at, buffers, sizes);
}

int leasekv_get_rows_into(leasekv_client* client, const leasekv_bytes* keys, size_t count,
                          void* rows, size_t row_size, leasekv_record* records) {
  const auto row_at = [&](size_t i) {
    return std::span(static_cast<char*>(rows) + i * row_size, row_size);
  };
  return GetInto(client, {keys, count}, records, row_at, rows);
}

int leasekv_list_keys(leasekv_client* client, leasekv_bytes prefix, leasekv_visitor visit,
                      void* context) {
  const auto go_on = [&](std::string_view key) {
    return visit(context, {key.data(), key.size()}) != 0;
  };
  return With(
      client, [&](Client& inner) { return inner.ListKeys(View(prefix), go_on); }, prefix, visit);
}

int leasekv_backup(leasekv_client* client, const char* name) {
  return With(
      client, [&](Client& inner) { return inner.Backup(name); }, name);
}

int leasekv_lease_stat(leasekv_client* client, leasekv_bytes key, const char* name, double* value) {
  const auto fetch = [&](Client& inner, auto* figures) { return inner.Leases(View(key), figures); };
  return GetFigure(client, name, value, fetch, key);
}

int leasekv_stat(leasekv_client* client, const char* name, double* value) {
  return GetFigure(client, name, value,
                   [](Client& inner, auto* figures) { return inner.Stats(figures); });
}
