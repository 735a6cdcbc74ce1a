leasekv_add_test(simulate_test
  SOURCES caches_test.cc chains_test.cc daemon_test.cc disk_test.cc mooncake_test.cc
          operations_test.cc program_test.cc trace_test.cc writes_test.cc
  LIBRARIES leasekv_plan leasekv_test_support PkgConfig::DECOMPRESSORS
            nlohmann_json::nlohmann_json)
add_dependencies(simulate_test leasekv-bench leasekv-model)
