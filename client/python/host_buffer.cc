#include "client/python/host_buffer.h"

#include "client/python/dlpack_tensor.h"
#include "client/python/page_access.h"

namespace leasekv::python {
namespace {

[[noreturn]] void Refuse(std::string_view why) { Raise(Error(Code::kInvalidArgument, why)); }

constexpr std::string_view kNotContiguous =
    "the buffer is not contiguous in C order; pass a contiguous copy, or a list of its parts";
constexpr std::string_view kReadOnly =
    "the buffer is read-only; pass a writable one, such as a bytearray";

bool IsAddressAndLength(py::handle object) {
  return PyTuple_Check(object.ptr()) && PyTuple_GET_SIZE(object.ptr()) == 2 &&
         PyLong_Check(PyTuple_GET_ITEM(object.ptr(), 0)) &&
         PyLong_Check(PyTuple_GET_ITEM(object.ptr(), 1));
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
    buffer.Point(object, use);
  } else if (py::hasattr(object, "__dlpack__")) {
    buffer.Borrow(object, use);
  } else {
    throw py::type_error(
        "a buffer must be bytes-like, have __dlpack__, or be (address, length), not " +
        TypeName(object));
  }
  return buffer;
}

std::vector<HostBuffer> HostBuffer::AllOf(py::handle objects, Use use) {
  std::vector<HostBuffer> buffers;
  if (PyList_Check(objects.ptr()) ||
      (PyTuple_Check(objects.ptr()) && !IsAddressAndLength(objects))) {
    for (const py::handle object : objects) buffers.push_back(Of(object, use));
  } else {
    buffers.push_back(Of(objects, use));
  }
  return buffers;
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

void HostBuffer::Point(py::handle pair, Use use) {
  const size_t address = PyLong_AsSize_t(PyTuple_GET_ITEM(pair.ptr(), 0));
  const size_t length =
      PyErr_Occurred() != nullptr ? 0 : PyLong_AsSize_t(PyTuple_GET_ITEM(pair.ptr(), 1));
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
  bytes_ = {reinterpret_cast<char*>(address), length};  // NOLINT(performance-no-int-to-ptr)
  if (use == Use::kWrite ? !IsWritable(bytes_) : !IsReadable(bytes_)) {
    Refuse(
        "the address and length are not this process's host memory, or it is read-only; GPU memory "
        "is not supported");
  }
}

}  // namespace leasekv::python
