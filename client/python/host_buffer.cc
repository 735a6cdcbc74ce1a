#include "client/python/host_buffer.h"

#include "client/python/dlpack_tensor.h"
#include "client/python/page_access.h"
#include "common/mapping.h"

namespace leasekv::python {
namespace {

[[noreturn]] void Refuse(std::string_view why) { Raise(Error(Code::kInvalidArgument, why)); }

constexpr std::string_view kNotContiguous =
    "the buffer is not contiguous in C order; pass a contiguous copy, or a list of its parts";
constexpr std::string_view kReadOnly =
    "the buffer is read-only; pass a writable one, such as a bytearray";
constexpr std::string_view kNotHostMemory =
    "the address and length are not this process's host memory, or it is read-only; GPU memory is "
    "not supported";

bool IsAddressAndLength(py::handle object) {
  return PyTuple_Check(object.ptr()) && PyTuple_GET_SIZE(object.ptr()) == 2 &&
         PyLong_Check(PyTuple_GET_ITEM(object.ptr(), 0)) &&
         PyLong_Check(PyTuple_GET_ITEM(object.ptr(), 1));
}

std::span<char> RangeOf(py::handle pair) {
  const size_t address = PyLong_AsSize_t(PyTuple_GET_ITEM(pair.ptr(), 0));
  const size_t length =
      PyErr_Occurred() != nullptr ? 0 : PyLong_AsSize_t(PyTuple_GET_ITEM(pair.ptr(), 1));
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
  if (length > UINTPTR_MAX - address) Refuse(kNotHostMemory);
  return {reinterpret_cast<char*>(address), length};  // NOLINT(performance-no-int-to-ptr)
}

void CheckAccess(std::span<char> bytes, HostBuffer::Use use) {
  if (use == HostBuffer::Use::kWrite ? !IsWritable(bytes) : !IsReadable(bytes))
    Refuse(kNotHostMemory);
}

void CheckWritable(const DlpackTensor& tensor) {
  switch (tensor.access) {
    case DlpackTensor::Access::kWritable:
      // PyTorch calls a tensor writable even when it lies in a file that is mapped for reading.
      if (IsWritable(tensor.bytes)) return;
      [[fallthrough]];
    case DlpackTensor::Access::kReadOnly:
      Refuse(kReadOnly);
    case DlpackTensor::Access::kCopy:
      Refuse(
          "the tensor gives only a copy of itself, so it would not change; fetch into a NumPy "
          "array or a bytearray");
    case DlpackTensor::Access::kUnknown:
      Refuse(
          "the tensor may be read-only, since its library does not use DLPack 1.0 to say; fetch "
          "into a NumPy array or a bytearray, or pass (address, length) if it is writable");
  }
}

// `format` is in the syntax of the struct module, with field names between colons.
bool HoldsObjects(std::string_view format) {
  bool in_name = false;
  return std::any_of(format.begin(), format.end(), [&](char letter) {
    in_name ^= letter == ':';
    return letter == 'O' && !in_name;
  });
}

}  // namespace

void HostBuffer::Release::operator()(Py_buffer* exported) const {
  PyBuffer_Release(exported);
  delete exported;
}

HostBuffer HostBuffer::Of(py::handle object, Use use) {
  HostBuffer buffer;
  if (PyObject_CheckBuffer(object.ptr()) != 0) {
    buffer.Export(object, use);
  } else if (IsAddressAndLength(object)) {
    CheckAccess(buffer.bytes_ = RangeOf(object), use);
  } else if (py::hasattr(object, "__dlpack__")) {
    buffer.Borrow(object, use);
  } else {
    throw py::type_error(
        "a buffer must be bytes-like, have __dlpack__, or be (address, length), not " +
        TypeName(object));
  }
  return buffer;
}

HostBuffer HostBuffer::OfValue(py::handle value) {
  HostBuffer buffer;
  if (PyBytes_Check(value.ptr()) || PyUnicode_Check(value.ptr())) {
    const std::string_view bytes = KeyOf(value);
    buffer.owner_ = py::reinterpret_borrow<py::object>(value);
    buffer.bytes_ = {const_cast<char*>(bytes.data()), bytes.size()};
    return buffer;
  }
  if (PyObject_CheckBuffer(value.ptr()) != 0) buffer.Export(value, Use::kRead);
  // A NumPy number has a buffer, but its bytes are not what the caller means.
  if (!buffer.exported_ || buffer.exported_->ndim == 0) {
    throw py::type_error("a value must be bytes-like or str, not " + TypeName(value));
  }
  return buffer;
}

void HostBuffer::Export(py::handle object, Use use) {
  auto view = std::make_unique<Py_buffer>();
  // Some types of element, such as bfloat16, have no format.
  if (PyObject_GetBuffer(object.ptr(), view.get(), PyBUF_STRIDES | PyBUF_FORMAT) != 0) {
    PyErr_Clear();
    if (PyObject_GetBuffer(object.ptr(), view.get(), PyBUF_STRIDES) != 0)
      throw py::error_already_set();
  }
  exported_.reset(view.release());
  if (exported_->format != nullptr && HoldsObjects(exported_->format)) {
    Refuse("the buffer holds Python objects, not their data; serialise them first");
  }
  if (PyBuffer_IsContiguous(exported_.get(), 'C') == 0) Refuse(kNotContiguous);
  if (use == Use::kWrite && exported_->readonly != 0) Refuse(kReadOnly);
  bytes_ = {static_cast<char*>(exported_->buf), static_cast<size_t>(exported_->len)};
}

void HostBuffer::Borrow(py::handle object, Use use) {
  DlpackTensor tensor = DlpackTensor::Of(object);
  if (!tensor.contiguous) Refuse(kNotContiguous);
  if (use == Use::kWrite) CheckWritable(tensor);
  owner_ = std::move(tensor.capsule);
  bytes_ = tensor.bytes;
}

bool HostBuffers::IsList(py::handle object) {
  return PyList_Check(object.ptr()) || (PyTuple_Check(object.ptr()) && !IsAddressAndLength(object));
}

std::span<char> HostBuffers::Add(py::handle object) {
  if (!IsAddressAndLength(object)) return Keep(HostBuffer::Of(object, use_));
  const std::span<char> bytes = RangeOf(object);
  if (!bytes.empty()) unchecked_.push_back(bytes);
  return bytes;
}

void HostBuffers::CheckAddresses() {
  const auto address = [](const char* byte) { return reinterpret_cast<uintptr_t>(byte); };
  if (!std::ranges::is_sorted(unchecked_, {}, &std::span<char>::data))
    std::ranges::sort(unchecked_, {}, &std::span<char>::data);
  const size_t page_bytes = PageBytes();
  for (auto next = unchecked_.begin(); next != unchecked_.end();) {
    char* const start = next->data();
    size_t size = 0;
    // A space between two ranges that is shorter than a page holds no page of its own.
    for (; next != unchecked_.end(); ++next) {
      const size_t offset = address(next->data()) - address(start);
      if (offset > size && offset - size >= page_bytes) break;
      size = std::max(size, offset + next->size());
    }
    CheckAccess({start, size}, use_);
  }
  unchecked_.clear();
}

}  // namespace leasekv::python
