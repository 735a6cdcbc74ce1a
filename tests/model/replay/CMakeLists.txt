pkg_check_modules(COMPRESSORS REQUIRED IMPORTED_TARGET zlib liblzma libzstd)

leasekv_add_test(simulate_test
  SOURCES caches_test.cc daemon_test.cc operations_test.cc program_test.cc trace_test.cc
          writes_test.cc
  LIBRARIES leasekv_plan leasekv_test_support PkgConfig::COMPRESSORS
            nlohmann_json::nlohmann_json)
add_dependencies(simulate_test leasekv-bench leasekv-model)
