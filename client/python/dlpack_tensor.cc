#include "client/python/dlpack_tensor.h"

#include <dlpack/dlpack.h>

namespace leasekv::python {
namespace {

// What a "dltensor_versioned" capsule holds in DLPack 1. Debian 12's header is older than that.
struct VersionedTensor {
  static constexpr uint64_t kReadOnly = 1;
  static constexpr uint64_t kCopied = 2;

  uint32_t major_version;
  uint32_t minor_version;
  void* context;
  void (*deleter)(VersionedTensor*);
  uint64_t flags;
  DLTensor tensor;
};
constexpr const char* kVersionedCapsule = "dltensor_versioned";

py::object NewestCapsule(const py::object& method) {
  try {
    return method(py::arg("max_version") = py::make_tuple(1, 0));
  } catch (const py::error_already_set& error) {
    if (!error.matches(PyExc_TypeError)) throw;
  }
  return method();  // It is from before DLPack 1.0.
}

// It imports nothing, since a library that made the object is loaded already.
bool IsInstanceOf(py::handle object, const char* library, const char* type) {
  const py::object module = py::module_::import("sys").attr("modules").attr("get")(library);
  return py::hasattr(module, type) && py::isinstance(object, module.attr(type));
}

// An unversioned capsule cannot say that it is read-only. But every PyTorch tensor is mutable, and
// NumPy puts no read-only array in one.
bool ExportsOnlyWritable(const py::object& method) {
  const py::object exporter = py::getattr(method, "__self__", py::none());
  return IsInstanceOf(exporter, "torch", "Tensor") || IsInstanceOf(exporter, "numpy", "ndarray");
}

void TakeBytes(const DLTensor& tensor, DlpackTensor& result) {
  int64_t elements = 1;
  for (int axis = tensor.ndim - 1; axis >= 0; elements *= tensor.shape[axis--]) {
    if (tensor.strides != nullptr && tensor.shape[axis] > 1 && elements != 0 &&
        tensor.strides[axis] != elements) {
      result.contiguous = false;
    }
  }
  result.bytes = {static_cast<char*>(tensor.data) + tensor.byte_offset,
                  static_cast<size_t>(elements) * tensor.dtype.bits * tensor.dtype.lanes / 8};
}

}  // namespace

DlpackTensor DlpackTensor::Of(py::handle object) {
  const int device = py::int_(py::tuple(object.attr("__dlpack_device__")())[0]);
  if (device != kDLCPU && device != kDLCUDAHost && device != kDLROCMHost) {
    Raise(Error(Code::kInvalidArgument,
                "GPU memory is not supported; copy the tensor to host memory first"));
  }
  const py::object method = object.attr("__dlpack__");
  DlpackTensor result{NewestCapsule(method)};
  PyObject* const capsule = result.capsule.ptr();
  if (PyCapsule_IsValid(capsule, kVersionedCapsule) == 0) {
    const auto* managed = static_cast<DLManagedTensor*>(PyCapsule_GetPointer(capsule, "dltensor"));
    if (managed == nullptr) throw py::error_already_set();
    TakeBytes(managed->dl_tensor, result);
    if (ExportsOnlyWritable(method)) result.access = Access::kWritable;
    return result;
  }
  const auto* managed =
      static_cast<VersionedTensor*>(PyCapsule_GetPointer(capsule, kVersionedCapsule));
  if (managed->major_version != 1) {
    Raise(Error(Code::kInvalidArgument, "the tensor came as DLPack ", managed->major_version,
                " when 1 was asked for; pass it as a NumPy array"));
  }
  TakeBytes(managed->tensor, result);
  result.access = (managed->flags & VersionedTensor::kReadOnly) != 0 ? Access::kReadOnly
                  : (managed->flags & VersionedTensor::kCopied) != 0 ? Access::kCopy
                                                                     : Access::kWritable;
  return result;
}

}  // namespace leasekv::python
