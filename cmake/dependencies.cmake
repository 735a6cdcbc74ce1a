# Third-party libraries. deploy/install-deps.sh installs them on Debian.

# Stops unless lowest <= version < too_new.
function(leasekv_require_version name version lowest too_new)
  if(version VERSION_LESS lowest OR version VERSION_GREATER_EQUAL too_new)
    message(FATAL_ERROR "Found ${name} ${version}; install a version from ${lowest} and before ${too_new}.")
  endif()
endfunction()

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(VERBS REQUIRED IMPORTED_TARGET libibverbs librdmacm)
# The values of XXH3, which hosts and data directories share, are fixed from 0.8 on.
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET libxxhash>=0.8)
pkg_check_modules(CURL REQUIRED IMPORTED_TARGET libcurl>=7.68)
pkg_check_modules(OPENSSL REQUIRED IMPORTED_TARGET openssl>=3)
find_package(nlohmann_json 3 REQUIRED)
include(CheckLibraryExists)
check_library_exists("${XXHASH_LINK_LIBRARIES}" XXH3_64bits_update_dispatch "" XXHASH_DISPATCHES)

if(LEASEKV_BUILD_PROGRAMS)
  find_library(NUMA_LIBRARY numa REQUIRED)
  pkg_check_modules(DECOMPRESSORS REQUIRED IMPORTED_TARGET libarchive>=3.4 zlib) # For traces.
  find_library(CSV_LIBRARY csv REQUIRED)
  find_path(CSV_INCLUDE_DIR csv.h REQUIRED)
  pkg_check_modules(EVENT REQUIRED IMPORTED_TARGET libevent>=2.1) # For evhttp_set_bevcb.
  pkg_check_modules(GFLAGS REQUIRED IMPORTED_TARGET gflags)
  pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
  pkg_check_modules(ROCKSDB REQUIRED IMPORTED_TARGET rocksdb)
  # Recovery and the Reclaimer rest on how RocksDB numbers writes and divides compactions.
  leasekv_require_version(RocksDB "${ROCKSDB_VERSION}" 7.8 12)

  # From 0.7 on, glog installs a pkg-config file only on request, and that lacks a definition which
  # its headers need. Debian's CMake package for 0.6 needs libunwind's headers.
  pkg_check_modules(GLOG IMPORTED_TARGET libglog)
  if(GLOG_FOUND AND GLOG_VERSION VERSION_GREATER_EQUAL 0.7)
    target_compile_definitions(PkgConfig::GLOG INTERFACE GLOG_USE_GLOG_EXPORT)
  elseif(NOT GLOG_FOUND)
    find_package(glog CONFIG REQUIRED)
    set(GLOG_VERSION ${glog_VERSION})
    add_library(PkgConfig::GLOG INTERFACE IMPORTED)
    target_link_libraries(PkgConfig::GLOG INTERFACE glog::glog)
  endif()
  leasekv_require_version(glog "${GLOG_VERSION}" 0.6 0.8) # 0.6 brought LOG_EVERY_T.
endif()

if(LEASEKV_BUILD_TESTS)
  find_package(GTest REQUIRED)
  find_package(benchmark REQUIRED)
  # The tests use Debian's Python packages, which another Python on PATH would not see.
  find_program(Python3_EXECUTABLE python3 HINTS /usr/bin REQUIRED)
endif()
