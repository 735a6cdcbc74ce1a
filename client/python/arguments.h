#pragma once

// Between Python's values and the library's. Everything here needs the GIL.

#include <pybind11/pybind11.h>

#include <string_view>
#include <vector>

#include "common/clock.h"
#include "common/result.h"

namespace leasekv::python {

namespace py = pybind11;

// Raises the status as one of leasekv.errors. `keys` are those of a batch that failed.
[[noreturn]] void Raise(const Status& failure, const py::list& keys = py::list());

inline void Check(const Status& status) {
  if (!status.ok()) Raise(status);
}

// False for a miss or a failed condition. Other failures are raised.
bool Succeeded(const Status& status);

std::string TypeName(py::handle object);

// Of a bytes, or of a str as UTF-8. It lasts as long as the object.
std::string_view KeyOf(py::handle key);

Duration DurationOf(double seconds);

// A copy of an iterable of keys, which no other thread can change during a call.
struct Keys {
  explicit Keys(py::handle keys);

  py::tuple objects;
  std::vector<std::string_view> views;
};

// The same for a mapping, or an iterable of pairs.
struct Items {
  explicit Items(py::handle items);

  std::vector<py::object> key_objects;
  std::vector<std::string_view> keys;
  std::vector<py::object> values;
};

// Raises the first failure of a batch, if any. `key_at` gives a key's object. A value that is
// stored without its lease counts only if nothing worse happened, since callers often ignore that.
template <typename KeyAt>
void CheckBatch(const std::vector<Status>& statuses, KeyAt key_at) {
  for (const bool stored : {false, true}) {
    const Status* first = nullptr;
    py::list keys;
    for (size_t i = 0; i < statuses.size(); ++i) {
      const Status& status = statuses[i];
      if (status.ok() || status.IsNotFound() || (status.code() == Code::kNotLeased) != stored)
        continue;
      if (first == nullptr) first = &status;
      keys.append(key_at(i));
    }
    if (first != nullptr) Raise(*first, keys);
  }
}

}  // namespace leasekv::python
