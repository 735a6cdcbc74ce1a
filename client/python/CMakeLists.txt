find_package(Python3 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 2.10 REQUIRED CONFIG)
find_path(DLPACK_INCLUDE_DIR dlpack/dlpack.h REQUIRED)

# The whole package is put together in build/python, which PYTHONPATH may name.
set(package ${PROJECT_BINARY_DIR}/python/leasekv)
Python3_add_library(leasekv_python MODULE WITH_SOABI
  arguments.cc atomic_write.cc batch.cc call_queue.cc dlpack_tensor.cc host_buffer.cc module.cc
  page_access.cc shared_client.cc)
set_target_properties(leasekv_python PROPERTIES
  OUTPUT_NAME _core LIBRARY_OUTPUT_DIRECTORY ${package} CXX_VISIBILITY_PRESET hidden)
target_include_directories(leasekv_python SYSTEM PRIVATE ${DLPACK_INCLUDE_DIR})
target_compile_definitions(leasekv_python PRIVATE LEASEKV_VERSION="${PROJECT_VERSION}")
target_precompile_headers(leasekv_python PRIVATE <pybind11/pybind11.h> <pybind11/stl.h>)
target_link_libraries(leasekv_python PRIVATE leasekv_client pybind11::headers)
target_link_options(leasekv_python PRIVATE LINKER:--exclude-libs,ALL)

foreach(file __init__.py _core.pyi aio.py errors.py py.typed
             integrations/__init__.py integrations/_pages.py integrations/lmcache.py
             integrations/sglang.py integrations/vllm.py
             integrations/_memcached_values.py integrations/django.py)
  configure_file(leasekv/${file} ${package}/${file} COPYONLY)
endforeach()
