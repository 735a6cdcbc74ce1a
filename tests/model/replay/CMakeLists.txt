pkg_check_modules(COMPRESSORS REQUIRED IMPORTED_TARGET zlib liblzma libzstd)

leasekv_add_test(simulate_test
  SOURCES caches_test.cc program_test.cc trace_test.cc
  LIBRARIES leasekv_caches leasekv_test_support PkgConfig::COMPRESSORS)
add_dependencies(simulate_test leasekv-model)
