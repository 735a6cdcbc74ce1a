// leasekv._core. leasekv/_core.pyi gives its types and says what each call does.

#include <pybind11/stl.h>

#include "client/python/loading.h"
#include "client/python/transfers.h"

namespace leasekv::python {
namespace {

using Use = HostBuffer::Use;
using namespace py::literals;

struct Record {
  py::bytes value;
  uint64_t version;
  uint32_t flags;
};

WriteOptions OptionsOf(double ttl, uint32_t flags, double lease_for) {
  return {.ttl = DurationOf(ttl), .flags = flags, .lease_for = DurationOf(lease_for)};
}

py::object BytesOrNone(bool found, const std::string& value) {
  return found ? py::object(py::bytes(value)) : py::none();
}

std::optional<size_t> SizeOrNone(const GetIntoResult& got) {
  return got.status.ok() ? std::optional(got.size) : std::nullopt;
}

// Runs `call` with the client and the key. False for a miss or a failed condition.
template <typename Call>
bool OnKey(SharedClient& shared, py::handle key, Call call) {
  const std::string_view bytes = KeyOf(key);
  return Succeeded(shared.Run([&](Client& client) { return call(client, bytes); }));
}

std::unique_ptr<SharedClient> Open(std::string address, const std::string& transport,
                                   const std::string& token, double timeout,
                                   std::shared_ptr<ProcessCache> local_cache,
                                   std::string rdma_device, py::object cancelled) {
  Options options{.auth_token = std::string(Trim(token)),
                  .timeout = DurationOf(timeout),
                  .rdma_device = std::move(rdma_device)};
  Check(ParseTransport(transport, &options.transport));
  return std::make_unique<SharedClient>(std::move(address), std::move(options),
                                        std::move(local_cache), std::move(cancelled));
}

py::object Get(SharedClient& shared, py::handle key) {
  std::string value;
  return BytesOrNone(
      OnKey(shared, key, [&](Client& client, auto bytes) { return client.Get(bytes, &value); }),
      value);
}

std::optional<Record> GetRecord(SharedClient& shared, py::handle key) {
  std::string value;
  RecordInfo info;
  if (!OnKey(shared, key,
             [&](Client& client, auto bytes) { return client.Get(bytes, &value, &info); }))
    return std::nullopt;
  return Record{py::bytes(value), info.version, info.flags};
}

py::object GetAndTouch(SharedClient& shared, py::handle key, double ttl) {
  std::string value;
  const auto get = [&, time = DurationOf(ttl)](Client& client, auto bytes) {
    return client.GetAndTouch(bytes, time, &value);
  };
  return BytesOrNone(OnKey(shared, key, get), value);
}

template <auto kWrite, typename... Condition>
bool Write(SharedClient& shared, py::handle key, py::handle value, Condition... condition,
           double ttl, uint32_t flags, double lease_for) {
  const HostBuffer buffer = HostBuffer::OfValue(value);
  const WriteOptions options = OptionsOf(ttl, flags, lease_for);
  return OnKey(shared, key, [&](Client& client, auto bytes) {
    return (client.*kWrite)(bytes, buffer.view(), condition..., options);
  });
}

void Set(SharedClient& shared, py::handle key, py::handle value, double ttl, uint32_t flags,
         double lease_for) {
  Write<&Client::Set>(shared, key, value, ttl, flags, lease_for);
}

bool Add(SharedClient& shared, py::handle key, py::handle value, double ttl, uint32_t flags,
         double lease_for) {
  return Write<&Client::Add>(shared, key, value, ttl, flags, lease_for);
}

bool CompareAndSet(SharedClient& shared, py::handle key, py::handle value, uint64_t version,
                   double ttl, uint32_t flags, double lease_for) {
  return Write<&Client::CompareAndSet, uint64_t>(shared, key, value, version, ttl, flags,
                                                 lease_for);
}

template <auto kExtend>
bool Extend(SharedClient& shared, py::handle key, py::handle value) {
  const HostBuffer buffer = HostBuffer::OfValue(value);
  return OnKey(shared, key, [&](Client& client, auto bytes) {
    return (client.*kExtend)(bytes, buffer.view(), {});
  });
}

template <auto kCount>
std::optional<uint64_t> Count(SharedClient& shared, py::handle key, uint64_t amount) {
  uint64_t count = 0;
  const auto change = [&](Client& client, auto bytes) {
    return (client.*kCount)(bytes, amount, &count, {});
  };
  return OnKey(shared, key, change) ? std::optional(count) : std::nullopt;
}

template <auto kCall>
bool Ask(SharedClient& shared, py::handle key) {
  return OnKey(shared, key, [](Client& client, auto bytes) { return (client.*kCall)(bytes, {}); });
}

bool Touch(SharedClient& shared, py::handle key, double ttl) {
  return OnKey(shared, key, [time = DurationOf(ttl)](Client& client, auto bytes) {
    return client.Touch(bytes, time);
  });
}

template <typename Outcome>
std::vector<Status> StatusesOf(const std::vector<Outcome>& outcomes) {
  std::vector<Status> statuses(outcomes.size());
  std::transform(outcomes.begin(), outcomes.end(), statuses.begin(), std::mem_fn(&Outcome::status));
  return statuses;
}

// For a call that has no status of its own.
template <typename Call>
void Do(SharedClient& shared, Call call) {
  Check(shared.Run([&](Client& client) {
    call(client);
    return Status();
  }));
}

py::list GetMany(SharedClient& shared, py::handle given) {
  const Keys keys(given);
  std::vector<GetResult> results;
  Do(shared, [&](Client& client) { client.GetBatch(keys.views, &results); });
  CheckBatch(StatusesOf(results), [&](size_t i) { return keys.objects[i]; });
  py::list values;
  for (GetResult& result : results)
    values.append(BytesOrNone(result.status.ok(), std::exchange(result.value, {})));
  return values;
}

py::list ExistsMany(SharedClient& shared, py::handle given) {
  const Keys keys(given);
  std::vector<Status> statuses;
  Do(shared, [&](Client& client) { statuses = client.ExistsBatch(keys.views); });
  CheckBatch(statuses, [&](size_t i) { return keys.objects[i]; });
  py::list present;
  for (const Status& status : statuses) present.append(status.ok());
  return present;
}

size_t LongestPrefix(SharedClient& shared, py::handle given, double lease_for) {
  const Keys keys(given);
  const PrefixOptions options{.lease_for = DurationOf(lease_for)};
  size_t count = 0;
  Check(shared.Run(
      [&](Client& client) { return client.LongestPrefix(keys.views, &count, options); }));
  return count;
}

std::optional<size_t> GetOneInto(SharedClient& shared, py::handle key, py::handle buffers) {
  const std::string_view bytes = KeyOf(key);
  const Parts parts = HostBuffer::AllOf(buffers, Use::kWrite);
  const GetIntoResult got = GetInto(shared, {&bytes, 1}, {&parts, 1})[0];
  if (!got.status.IsNotFound()) Check(got.status);
  return SizeOrNone(got);
}

py::list GetManyInto(SharedClient& shared, py::handle given) {
  const Items items(given);
  std::vector<Parts> targets;
  targets.reserve(items.values.size());
  for (const py::object& buffers : items.values)
    targets.push_back(HostBuffer::AllOf(buffers, Use::kWrite));
  const std::vector<GetIntoResult> results = GetInto(shared, items.keys, targets);
  CheckBatch(StatusesOf(results), [&](size_t i) { return items.key_objects[i]; });
  py::list sizes;
  for (const GetIntoResult& got : results) sizes.append(SizeOrNone(got));
  return sizes;
}

void PutOneFrom(SharedClient& shared, py::handle key, py::handle buffers, double ttl,
                uint32_t flags, double lease_for) {
  const std::string_view bytes = KeyOf(key);
  const Parts parts = HostBuffer::AllOf(buffers, Use::kRead);
  Check(PutFrom(shared, {&bytes, 1}, {&parts, 1}, OptionsOf(ttl, flags, lease_for))[0]);
}

template <bool kFromBuffers>
void PutMany(SharedClient& shared, py::handle given, double ttl, uint32_t flags, double lease_for) {
  const Items items(given);
  std::vector<Parts> sources(items.values.size());
  for (size_t i = 0; i < sources.size(); ++i) {
    if (kFromBuffers) {
      sources[i] = HostBuffer::AllOf(items.values[i], Use::kRead);
    } else {
      sources[i].push_back(HostBuffer::OfValue(items.values[i]));
    }
  }
  CheckBatch(PutFrom(shared, items.keys, sources, OptionsOf(ttl, flags, lease_for)),
             [&](size_t i) { return items.key_objects[i]; });
}

std::map<std::string, double> Stats(SharedClient& shared) {
  std::map<std::string, double> stats;
  Check(shared.Run([&](Client& client) { return client.Stats(&stats); }));
  return stats;
}

template <auto kMember>
auto Read(SharedClient& shared) {
  std::decay_t<std::invoke_result_t<decltype(kMember), Client>> value{};
  Do(shared, [&](Client& client) { value = (client.*kMember)(); });
  return value;
}

py::dict CountersOf(SharedClient& shared) {
  const Counters counters = Read<&Client::counters>(shared);
  return py::dict("gets"_a = counters.gets, "local_hits"_a = counters.local_hits,
                  "reads"_a = counters.reads, "messages"_a = counters.messages,
                  "reconnects"_a = counters.reconnects);
}

void BindClient(py::class_<SharedClient>& client) {
  const auto def_write = [&](const char* name, auto function, auto... positional) {
    client.def(name, function, positional..., py::kw_only(), "ttl"_a = 0.0, "flags"_a = 0,
               "lease_for"_a = 0.0);
  };
  def_write("set", Set, "key"_a, "value"_a);
  def_write("add", Add, "key"_a, "value"_a);
  def_write("compare_and_set", CompareAndSet, "key"_a, "value"_a, "version"_a);
  def_write("set_many", PutMany<false>, "items"_a);
  def_write("put_from", PutOneFrom, "key"_a, "buffers"_a);
  def_write("put_many_from", PutMany<true>, "items"_a);
  client
      .def(py::init(&Open), "address"_a = "127.0.0.1", py::kw_only(), "transport"_a = "auto",
           "auth_token"_a = "", "timeout"_a = 5.0, "local_cache"_a = py::none(),
           "rdma_device"_a = "", "cancelled"_a = py::none())
      .def("get", Get, "key"_a)
      .def("get_record", GetRecord, "key"_a)
      .def("get_and_touch", GetAndTouch, "key"_a, "ttl"_a)
      .def("exists", Ask<&Client::Exists>, "key"_a)
      .def("delete", Ask<&Client::Delete>, "key"_a)
      .def("touch", Touch, "key"_a, "ttl"_a)
      .def("append", Extend<&Client::Append>, "key"_a, "value"_a)
      .def("prepend", Extend<&Client::Prepend>, "key"_a, "value"_a)
      .def("increment", Count<&Client::Increment>, "key"_a, "amount"_a = 1)
      .def("decrement", Count<&Client::Decrement>, "key"_a, "amount"_a = 1)
      .def("get_many", GetMany, "keys"_a)
      .def("exists_many", ExistsMany, "keys"_a)
      .def("longest_prefix", LongestPrefix, "keys"_a, py::kw_only(), "lease_for"_a = 0.0)
      .def("get_into", GetOneInto, "key"_a, "buffers"_a)
      .def("get_many_into", GetManyInto, "items"_a)
      .def(
          "register",
          [](SharedClient& shared, py::handle buffer) {
            shared.Register(HostBuffer::Of(buffer, Use::kWrite));
          },
          "buffer"_a)
      .def(
          "unregister",
          [](SharedClient& shared, py::handle buffer) {
            shared.Unregister(HostBuffer::Of(buffer, Use::kRead));
          },
          "buffer"_a)
      .def("flush",
           [](SharedClient& shared) {
             Check(shared.Run([](Client& inner) { return inner.Flush(); }));
           })
      .def("stats", Stats)
      .def("counters", CountersOf)
      .def_property_readonly(
          "transport",
          [](SharedClient& shared) { return TransportName(Read<&Client::transport>(shared)); })
      .def_property_readonly("transport_reason", Read<&Client::transport_reason>)
      .def("close", &SharedClient::Close)
      .def("__enter__", [](py::object self) { return self; })
      .def("__exit__", [](SharedClient& shared, const py::args&) { shared.Close(); });
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  module.attr("__version__") = LEASEKV_VERSION;
  py::class_<Record>(module, "Record")
      .def_readonly("value", &Record::value)
      .def_readonly("version", &Record::version)
      .def_readonly("flags", &Record::flags);
  py::class_<ProcessCache, std::shared_ptr<ProcessCache>>(module, "LocalCache")
      .def(py::init<size_t>(), "size"_a = LocalCacheOptions().bytes);
  py::class_<SharedClient> client(module, "Client");
  BindClient(client);
  BindLoading(module, client);
  module.def("_count_from", [](std::optional<double> ago) {
    SharedClient::CountFrom(ago ? std::optional(DurationOf(*ago)) : std::nullopt);
  });
}

}  // namespace leasekv::python
