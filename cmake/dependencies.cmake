# Third-party libraries. deploy/install-deps.sh installs them on Debian.

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(VERBS REQUIRED IMPORTED_TARGET libibverbs librdmacm)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET libxxhash)
pkg_check_modules(CURL REQUIRED IMPORTED_TARGET libcurl>=7.68)
pkg_check_modules(OPENSSL REQUIRED IMPORTED_TARGET openssl>=3)
find_package(nlohmann_json 3 REQUIRED)
include(CheckLibraryExists)
check_library_exists("${XXHASH_LINK_LIBRARIES}" XXH3_64bits_update_dispatch "" XXHASH_DISPATCHES)

if(LEASEKV_BUILD_PROGRAMS)
  find_library(NUMA_LIBRARY numa REQUIRED)
  pkg_check_modules(EVENT REQUIRED IMPORTED_TARGET libevent)
  pkg_check_modules(GFLAGS REQUIRED IMPORTED_TARGET gflags)
  pkg_check_modules(GLOG REQUIRED IMPORTED_TARGET libglog)
  pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
  pkg_check_modules(ROCKSDB REQUIRED IMPORTED_TARGET rocksdb)
endif()

if(LEASEKV_BUILD_TESTS)
  find_package(GTest REQUIRED)
  find_package(benchmark REQUIRED)
  # The tests use Debian's Python packages, which another Python on PATH would not see.
  find_program(Python3_EXECUTABLE python3 HINTS /usr/bin REQUIRED)
endif()
