leasekv_add_test(bench_test
  SOURCES generators_test.cc histogram_test.cc peers_test.cc report_test.cc runner_test.cc
          values_test.cc workload_file_test.cc
  LIBRARIES leasekv_driver nlohmann_json::nlohmann_json)
