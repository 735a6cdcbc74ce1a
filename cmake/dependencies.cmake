# Third-party libraries. deploy/install-deps.sh installs them on Debian.

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(VERBS REQUIRED IMPORTED_TARGET libibverbs librdmacm)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET libxxhash)
include(CheckLibraryExists)
check_library_exists("${XXHASH_LINK_LIBRARIES}" XXH3_64bits_update_dispatch "" XXHASH_DISPATCHES)
find_library(NUMA_LIBRARY numa REQUIRED)
pkg_check_modules(GFLAGS REQUIRED IMPORTED_TARGET gflags)
pkg_check_modules(GLOG REQUIRED IMPORTED_TARGET libglog)
find_package(nlohmann_json 3 REQUIRED)

if(LEASEKV_BUILD_TESTS)
  find_package(GTest REQUIRED)
  find_package(benchmark REQUIRED)
endif()
