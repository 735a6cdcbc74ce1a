#include "client/python/atomic_write.h"

#include <pybind11/stl.h>

#include "client/core/atomic_batch.h"

namespace leasekv::python {
namespace {

// Its value is read when the batch is made, so a buffer is held for no longer than that.
struct OwnedAtomicWrite {
  using Kind = AtomicWrite::Kind;
  using Version = std::optional<uint64_t>;

  static OwnedAtomicWrite Set(py::handle key, py::object value, std::optional<double> ttl,
                              uint32_t flags, Version version) {
    return {Key(key),
            std::move(value),
            {.version = version, .ttl = DurationOf(ttl.value_or(0)), .flags = flags}};
  }

  static OwnedAtomicWrite Add(py::handle key, py::object value, std::optional<double> ttl,
                              uint32_t flags) {
    OwnedAtomicWrite add = Set(key, std::move(value), ttl, flags, std::nullopt);
    add.rest.kind = Kind::kAdd;
    return add;
  }

  template <Kind kKind>
  static OwnedAtomicWrite WithoutValue(py::handle key, Version version) {
    return {Key(key), py::bytes(), {.kind = kKind, .version = version}};
  }

  Key key;
  py::object value;
  AtomicWrite rest;
};

struct PendingAtomicBatch final : Pending {
  client::Task Start(client::Job& job) override { return batch.Run(job); }
  py::object Finish(const Status& status) override { return ResultOrRaise({status}, AsBool); }

  client::AtomicBatch batch;
};

}  // namespace

void DefineAtomicWrite(py::module_& module) {
  using namespace py::literals;
  using Owned = OwnedAtomicWrite;
  py::class_<Owned>(module, "AtomicWrite")
      .def_static("set", &Owned::Set, "key"_a, "value"_a, py::kw_only(), "ttl"_a = py::none(),
                  "flags"_a = 0, "version"_a = py::none())
      .def_static("add", &Owned::Add, "key"_a, "value"_a, py::kw_only(), "ttl"_a = py::none(),
                  "flags"_a = 0)
      .def_static("delete", &Owned::WithoutValue<Owned::Kind::kDelete>, "key"_a, py::kw_only(),
                  "version"_a = py::none())
      .def_static("check", &Owned::WithoutValue<Owned::Kind::kCheck>, "key"_a, py::kw_only(),
                  "version"_a = py::none());
}

PendingPtr WriteAtomically(py::handle writes) {
  auto pending = std::make_unique<PendingAtomicBatch>();
  for (const py::handle given : writes) {
    if (!py::isinstance<OwnedAtomicWrite>(given))
      throw py::type_error("give a list of leasekv.AtomicWrite, not of " + TypeName(given));
    const auto& owned = given.cast<const OwnedAtomicWrite&>();
    const HostBuffer value = HostBuffer::OfValue(owned.value);
    AtomicWrite write = owned.rest;
    write.key = owned.key.view;
    write.value = value.view();
    pending->batch.Add(write);
  }
  return pending;
}

}  // namespace leasekv::python
