leasekv_add_test(bench_test
  SOURCES generators_test.cc histogram_test.cc peers_test.cc program_test.cc report_test.cc
          runner_test.cc trace_test.cc values_test.cc workload_file_test.cc
  LIBRARIES leasekv_driver leasekv_test_support nlohmann_json::nlohmann_json)
add_dependencies(bench_test leasekv-bench)
