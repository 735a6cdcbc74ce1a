// leasekv._core. leasekv/_core.pyi gives its types and says what each call does.

#include <pybind11/stl.h>

#include "client/python/atomic_write.h"
#include "client/python/batch.h"
#include "client/python/call_queue.h"

namespace leasekv::python {
namespace {

using client::Job;
using proto::Op;
using With = BatchCommand::With;
using LoadPtr = std::shared_ptr<client::Load>;
using Ttl = std::optional<double>;
using namespace py::literals;

struct Record {
  py::bytes value;
  uint64_t version;
  uint32_t flags;
};

py::object AsNone(const Outcome& /*got*/) { return py::none(); }
py::object AsBytes(const Outcome& got) { return py::bytes(got.value); }
py::object AsSize(const Outcome& got) { return py::int_(got.size); }
py::object AsCount(const Outcome& got) { return py::int_(client::ParseCount(got.value)); }
py::object AsRecord(const Outcome& got) {
  return py::cast(Record{got.value, got.info.version, got.info.flags});
}

OwnedWriteOptions OptionsOf(Ttl ttl, uint32_t flags = 0, double lease_for = 0,
                            py::handle after = {}, bool chain = false) {
  const bool follows = after && !after.is_none();
  return {{.ttl = DurationOf(ttl.value_or(0)),
           .flags = flags,
           .lease_for = DurationOf(lease_for),
           .after = follows ? KeyOf(after) : "",
           .chain = chain},
          py::reinterpret_borrow<py::object>(after)};
}

// Calls on one key.

template <Op kOp, Converter kConvert>
KeyCommand OnKey(py::handle key) {
  return {kOp, kConvert, key};
}

template <Op kOp, Converter kConvert>
KeyCommand Touch(py::handle key, Ttl ttl) {
  return {kOp, kConvert, key, {}, OptionsOf(ttl)};
}

template <Op kOp>
KeyCommand Extend(py::handle key, py::handle value) {
  return {kOp, AsBool, key, HostBuffer::OfValue(value)};
}

template <Op kOp>
KeyCommand Count(py::handle key, uint64_t amount) {
  return {kOp, AsCount, key, {}, {}, amount};
}

template <Op kOp, Converter kConvert>
KeyCommand Write(py::handle key, py::handle value, Ttl ttl, uint32_t flags, double lease_for,
                 py::handle after) {
  return {kOp, kConvert, key, HostBuffer::OfValue(value), OptionsOf(ttl, flags, lease_for, after)};
}

KeyCommand CompareAndSet(py::handle key, py::handle value, uint64_t version, Ttl ttl,
                         uint32_t flags, double lease_for, py::handle after) {
  const OwnedWriteOptions options = OptionsOf(ttl, flags, lease_for, after);
  return {Op::kCompareAndSet, AsBool, key, HostBuffer::OfValue(value), options, version};
}

// Batches, and calls with the caller's buffers.

template <Op kOp, Converter kConvert>
PendingPtr OnKeys(py::handle keys) {
  return BatchOfKeys({kOp, kConvert}, keys);
}

template <With kWith>
PendingPtr PutMany(py::handle items, Ttl ttl, uint32_t flags, double lease_for, py::handle after,
                   bool chain) {
  return BatchOfItems({Op::kSet, AsNone, kWith, OptionsOf(ttl, flags, lease_for, after, chain)},
                      items);
}

PendingPtr PutFrom(py::handle key, py::handle buffers, Ttl ttl, uint32_t flags, double lease_for,
                   py::handle after) {
  return BatchOfOne({Op::kSet, AsNone, With::kBuffers, OptionsOf(ttl, flags, lease_for, after)},
                    key, buffers);
}

BatchCommand IntoBuffers() { return {Op::kGet, AsSize, With::kBuffers}; }
PendingPtr GetInto(py::handle key, py::handle buffers) {
  return BatchOfOne(IntoBuffers(), key, buffers);
}
PendingPtr GetManyInto(py::handle items) { return BatchOfItems(IntoBuffers(), items); }
PendingPtr GetRowsInto(py::handle keys, py::handle rows) {
  return BatchOfRows(IntoBuffers(), keys, rows);
}

// The other calls. `work(job, &result)` makes the task, and owns the arguments.

template <typename T>
py::object ToPython(const T& result) {
  if constexpr (std::is_same_v<T, Duration>) {
    return py::float_(Seconds(result));
  } else if constexpr (std::is_convertible_v<T, std::string_view>) {
    return py::bytes(result);
  } else if constexpr (std::is_same_v<T, std::vector<std::string>>) {
    py::list all;
    for (const std::string& each : result) all.append(py::bytes(each));
    return all;
  } else {
    return py::cast(result);
  }
}

template <typename T = std::monostate, typename Work>
PendingPtr PendingTask(Work work) {
  struct Made final : Pending {
    explicit Made(Work given) : work(std::move(given)) {}
    client::Task Start(Job& job) override { return work(job, &result); }
    py::object Finish(const Status& status) override {
      if (status.IsNotFound()) return py::none();
      Check(status);
      return ToPython(result);
    }
    Work work;
    T result{};
  };
  return std::make_unique<Made>(std::move(work));
}

template <auto kTask>
PendingPtr Do() {
  return PendingTask([](Job& job, auto*) { return kTask(job); });
}

template <typename T, auto kTask>
PendingPtr AskAbout(py::handle key) {
  return PendingTask<T>(
      [key = Key(key)](Job& job, T* result) { return kTask(job, key.view, result); });
}

PendingPtr GetRange(py::handle key, uint64_t offset, uint64_t length) {
  return PendingTask<std::string>([key = Key(key), offset, length](Job& job, std::string* value) {
    return client::GetRange(job, key.view, {offset, length}, value, /*info=*/nullptr);
  });
}

PendingPtr Stats() { return PendingTask<proto::Stats>(client::Stats); }

PendingPtr Backup(py::handle name) {
  return PendingTask(
      [name = Key(name)](Job& job, auto*) { return client::Backup(job, name.view); });
}

PendingPtr LongestPrefix(py::handle given, double lease_for) {
  return PendingTask<size_t>([keys = KeysOf(given), views = std::vector<std::string_view>(),
                              time = DurationOf(lease_for)](Job& job, size_t* count) mutable {
    for (const Key& key : keys) views.push_back(key.view);
    return client::LongestPrefix(job, views, time, count);
  });
}

PendingPtr ListKeys(py::handle prefix) {
  return PendingTask<std::vector<std::string>>(
      [listing = client::KeyListing(std::string(KeyOf(prefix)))](Job& job, auto* keys) mutable {
        return listing.Visit(job, [keys](std::string_view key) {
          keys->emplace_back(key);
          return true;
        });
      });
}

// The steps of get_or_load.

LoadPtr NewLoad(py::handle key, Ttl ttl, uint32_t flags, double load_limit) {
  const LoadOptions options{OptionsOf(ttl).options.ttl, flags, DurationOf(load_limit)};
  return std::make_shared<client::Load>(std::string(KeyOf(key)), options);
}

PendingPtr Claim(const LoadPtr& load) {
  return PendingTask<std::string>(std::bind_front(&client::Load::Claim, load));
}

PendingPtr Fill(const LoadPtr& load, py::handle loaded) {
  return PendingTask<std::string_view>(
      [load, value = HostBuffer::OfValue(loaded)](Job& job, auto* result) {
        return load->Fill(job, *result = value.view());
      });
}

PendingPtr GiveUp(const LoadPtr& load) {
  return PendingTask([load](Job& job, auto*) { return load->GiveUp(job); });
}

py::object GetOrLoad(const SharedClient& shared, py::handle key, const py::function& loader,
                     Ttl ttl, uint32_t flags, double load_limit) {
  const LoadPtr load = NewLoad(key, ttl, flags, load_limit);
  if (py::object found = shared.Run(Claim(load)); !found.is_none()) return found;
  try {
    if (const py::object loaded = loader(); !loaded.is_none())
      return shared.Run(Fill(load, loaded));
  } catch (const std::exception&) {
    if (shared.is_open()) shared.Run(GiveUp(load));
    throw;
  }
  return shared.Run(GiveUp(load));
}

// Adds calls to both APIs. `make` turns a call's arguments into its Pending.
struct Methods {
  template <typename Made, typename... Args, typename... Names>
  void Add(const char* name, Made (*make)(Args...), const Names&... names) {
    blocking.def(
        name, [make](const SharedClient& self, Args... args) { return self.Run(make(args...)); },
        names...);
    AddQueued(name, make, names...);
  }

  template <typename Made, typename... Args, typename... Names>
  void AddQueued(const char* name, Made (*make)(Args...), const Names&... names) {
    const auto start = [make](CallQueue& self, Args... args) {
      if constexpr (std::is_same_v<Made, KeyCommand>) {
        return self.Start(PendingPtr(new KeyCommand(make(args...))));
      } else {
        return self.Start(make(args...));
      }
    };
    queued.def(name, start, names...);
  }

  void AddWrite(const char* name, auto make, const auto&... names) {
    Add(name, make, names..., py::kw_only(), "ttl"_a = py::none(), "flags"_a = 0,
        "lease_for"_a = 0.0, "after"_a = py::none());
  }

  void AddBatchWrite(const char* name, auto make) {
    Add(name, make, "items"_a, py::kw_only(), "ttl"_a = py::none(), "flags"_a = 0,
        "lease_for"_a = 0.0, "after"_a = py::none(), "chain"_a = false);
  }

  py::class_<SharedClient> blocking;
  py::class_<CallQueue> queued;
};

void AddCalls(Methods& all) {
  all.Add("get", OnKey<Op::kGet, AsBytes>, "key"_a);
  all.Add("get_record", OnKey<Op::kGet, AsRecord>, "key"_a);
  all.Add("get_range", GetRange, "key"_a, "offset"_a, "length"_a);
  all.Add("get_and_touch", Touch<Op::kGetAndTouch, AsBytes>, "key"_a, "ttl"_a);
  all.Add("get_ttl", AskAbout<Duration, client::GetTtl>, "key"_a);
  all.Add("exists", OnKey<Op::kExists, AsBool>, "key"_a);
  all.Add("delete", OnKey<Op::kDelete, AsBool>, "key"_a);
  all.Add("touch", Touch<Op::kTouch, AsBool>, "key"_a, "ttl"_a);
  all.Add("append", Extend<Op::kAppend>, "key"_a, "value"_a);
  all.Add("prepend", Extend<Op::kPrepend>, "key"_a, "value"_a);
  all.Add("increment", Count<Op::kIncrement>, "key"_a, "amount"_a = 1);
  all.Add("decrement", Count<Op::kDecrement>, "key"_a, "amount"_a = 1);
  all.AddWrite("set", Write<Op::kSet, AsNone>, "key"_a, "value"_a);
  all.AddWrite("add", Write<Op::kAdd, AsBool>, "key"_a, "value"_a);
  all.AddWrite("compare_and_set", CompareAndSet, "key"_a, "value"_a, "version"_a);
  all.Add("get_many", OnKeys<Op::kGet, AsBytes>, "keys"_a);
  all.Add("get_records", OnKeys<Op::kGet, AsRecord>, "keys"_a);
  all.Add("exists_many", OnKeys<Op::kExists, AsBool>, "keys"_a);
  all.Add("delete_many", OnKeys<Op::kDelete, AsBool>, "keys"_a);
  all.AddBatchWrite("set_many", PutMany<With::kValue>);
  all.Add("write_atomically", WriteAtomically, "writes"_a);
  all.Add("longest_prefix", LongestPrefix, "keys"_a, py::kw_only(), "lease_for"_a = 0.0);
  all.Add("get_into", GetInto, "key"_a, "buffers"_a);
  all.Add("get_many_into", GetManyInto, "items"_a);
  all.Add("get_rows_into", GetRowsInto, "keys"_a, "rows"_a);
  all.AddWrite("put_from", PutFrom, "key"_a, "buffers"_a);
  all.AddBatchWrite("put_many_from", PutMany<With::kBuffers>);
  all.Add("keys", ListKeys, "prefix"_a = "");
  all.Add("delete_prefix", AskAbout<uint64_t, client::DeletePrefix>, "prefix"_a);
  all.Add("flush", Do<client::Flush>);
  all.Add("stats", Stats);
  all.Add("leases", AskAbout<proto::Stats, client::Leases>, "key"_a);
  all.Add("backup", Backup, "name"_a);
  all.AddQueued("connect", Do<client::Connect>);
  all.AddQueued("pin_buffers", Do<client::PinBuffers>);
  all.AddQueued("claim", Claim);
  all.AddQueued("fill", Fill);
  all.AddQueued("give_up", GiveUp);
}

SharedClient Open(const std::string& address, const std::string& transport,
                  const std::string& token, double timeout,
                  std::shared_ptr<ProcessCache> local_cache, std::string rdma_device,
                  py::object cancelled, bool connect) {
  Options options{.auth_token = std::string(Trim(token)),
                  .timeout = DurationOf(timeout),
                  .rdma_device = std::move(rdma_device)};
  Check(ParseTransport(transport, &options.transport));
  SharedClient shared(address, std::move(options), std::move(local_cache), std::move(cancelled));
  if (connect) shared.Run(Do<client::Connect>());
  return shared;
}

py::dict CountersOf(const SharedClient& shared) {
  const Counters counters = shared.context().counters();
  return py::dict("gets"_a = counters.gets, "local_hits"_a = counters.local_hits,
                  "reads"_a = counters.reads, "messages"_a = counters.messages,
                  "reconnects"_a = counters.reconnects);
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
  py::class_<client::Load, LoadPtr>(module, "_Load").def(py::init(&NewLoad));
  DefineAtomicWrite(module);
  Methods all{{module, "Client"}, {module, "_CallQueue"}};
  AddCalls(all);
  all.blocking
      .def(py::init(&Open), "address"_a = "127.0.0.1", py::kw_only(), "transport"_a = "auto",
           "auth_token"_a = "", "timeout"_a = 5.0, "local_cache"_a = py::none(),
           "rdma_device"_a = "", "cancelled"_a = py::none(), "_connect"_a = true)
      .def("get_or_load", GetOrLoad, "key"_a, "loader"_a, py::kw_only(), "ttl"_a = py::none(),
           "flags"_a = 0, "load_limit"_a = Seconds(LoadOptions().load_limit))
      .def("register", &SharedClient::Register, "buffer"_a)
      .def("unregister", &SharedClient::Unregister, "buffer"_a)
      .def("counters", CountersOf)
      .def_property_readonly(
          "transport", [](SharedClient& self) { return TransportName(self.context().transport()); })
      .def_property_readonly("transport_reason",
                             [](SharedClient& self) { return self.context().transport_reason(); })
      .def("close", &SharedClient::Close)
      .def("__enter__", [](py::object self) { return self; })
      .def("__exit__", [](SharedClient& self, const py::args&) { self.Close(); });
  all.queued.def(py::init<const SharedClient&>())
      .def_property_readonly("descriptor", &CallQueue::descriptor)
      .def_property_readonly("inherited", &CallQueue::inherited)
      .def("poll", &CallQueue::Poll)
      .def("take", &CallQueue::Take)
      .def("drop", &CallQueue::Drop)
      .def("close", &CallQueue::Close);
}

}  // namespace leasekv::python
