#include "client/python/loading.h"

#include "client/load_turn.h"

namespace leasekv::python {
namespace {

using client::LoadTurn;
using namespace py::literals;

LoadTurn NewTurn(py::handle key, double ttl, uint32_t flags, double load_limit) {
  return {KeyOf(key),
          {.ttl = DurationOf(ttl), .flags = flags, .load_limit = DurationOf(load_limit)}};
}

// The value; or the seconds to pause before asking again; or None if this caller is to load.
py::object Ask(LoadTurn& turn, SharedClient& shared) {
  std::string value;
  const Status status = shared.Run([&](Client& client) { return turn.Ask(client, &value); });
  if (Succeeded(status)) return py::bytes(value);
  return status.IsNotFound() ? py::object(py::none()) : py::float_(Seconds(turn.pause()));
}

// It raises nothing of its own, since the loader's exception matters more.
void GiveUp(const LoadTurn& turn, SharedClient& shared) {
  (void)shared.Run([&](Client& client) {
    turn.GiveUp(client);
    return Status();
  });
}

// Takes what the loader returned, and gives what a get would.
py::object Fill(const LoadTurn& turn, SharedClient& shared, py::handle loaded) {
  if (loaded.is_none()) {
    GiveUp(turn, shared);
    return py::none();
  }
  const HostBuffer buffer = HostBuffer::OfValue(loaded);
  Check(shared.Run([&](Client& client) { return turn.Fill(client, buffer.view()); }));
  return py::bytes(buffer.view());
}

py::object GetOrLoad(SharedClient& shared, py::handle key, const py::function& loader, double ttl,
                     uint32_t flags, double load_limit) {
  LoadTurn turn = NewTurn(key, ttl, flags, load_limit);
  py::object answer = Ask(turn, shared);
  for (; PyFloat_Check(answer.ptr()); answer = Ask(turn, shared))
    py::module_::import("time").attr("sleep")(answer);
  if (!answer.is_none()) return answer;
  try {
    return Fill(turn, shared, loader());
  } catch (const std::exception&) {
    GiveUp(turn, shared);
    throw;
  }
}

}  // namespace

void BindLoading(py::module_& module, py::class_<SharedClient>& client) {
  client.def("get_or_load", GetOrLoad, "key"_a, "loader"_a, py::kw_only(), "ttl"_a = 0.0,
             "flags"_a = 0, "load_limit"_a = Seconds(LoadOptions().load_limit));
  py::class_<LoadTurn>(module, "_LoadTurn")
      .def(py::init(&NewTurn))
      .def("ask", Ask)
      .def("fill", Fill)
      .def("give_up", GiveUp);
}

}  // namespace leasekv::python
