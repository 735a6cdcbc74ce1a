cmake_minimum_required(VERSION 3.22)
project(leasekv VERSION 0.1.0 LANGUAGES CXX
        DESCRIPTION "Key-value store that clients read with one-sided RDMA")

include(CMakeDependentOption)
option(LEASEKV_BUILD_PROGRAMS "Build and install more than the static client library"
       ${PROJECT_IS_TOP_LEVEL})
cmake_dependent_option(LEASEKV_BUILD_TESTS "Build the tests and the micro-benchmarks" ON
                       LEASEKV_BUILD_PROGRAMS OFF)
set(LEASEKV_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")
cmake_dependent_option(LEASEKV_BUILD_PYTHON "Build the Python module" ${LEASEKV_BUILD_TESTS}
                       "NOT LEASEKV_SANITIZE" OFF)
option(LEASEKV_WERROR "Treat warnings as errors" OFF)

include(cmake/settings.cmake)
include(cmake/dependencies.cmake)

add_subdirectory(common)
add_subdirectory(proto)
add_subdirectory(client)
if(NOT LEASEKV_BUILD_PROGRAMS)
  return()
endif()

add_subdirectory(server)
if(LEASEKV_SANITIZE)
  add_subdirectory(model EXCLUDE_FROM_ALL) # See tests/CMakeLists.txt.
else()
  add_subdirectory(model)
endif()
add_subdirectory(bench)
add_subdirectory(examples)
if(LEASEKV_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
  if(NOT LEASEKV_SANITIZE)
    add_subdirectory(bench/micro)
  endif()
endif()

include(cmake/precompile.cmake)
if(NOT LEASEKV_SANITIZE)
  include(cmake/install.cmake)
  include(cmake/packages.cmake)
endif()
