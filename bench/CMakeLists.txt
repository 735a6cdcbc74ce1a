pkg_check_modules(HIREDIS REQUIRED IMPORTED_TARGET hiredis)

# What to ask of a store: generators, workloads and values.
add_library(leasekv_ycsb STATIC properties.cc record_chooser.cc values.cc workload.cc
                                workload_file.cc ycsb_zipfian.cc)
target_link_libraries(leasekv_ycsb PUBLIC leasekv_common PRIVATE leasekv_program)

# The measuring loop and the peers' drivers. They use the client's types but none of its code.
add_library(leasekv_driver STATIC failures.cc operations.cc report.cc runner.cc trace_source.cc
            worker.cc targets/floor_target.cc targets/memcached_target.cc
            targets/peer_connection.cc targets/redis_target.cc)
target_include_directories(leasekv_driver PUBLIC ${PROJECT_SOURCE_DIR}/client/include)
target_link_libraries(leasekv_driver
  PUBLIC leasekv_trace leasekv_ycsb
  PRIVATE leasekv_transport nlohmann_json::nlohmann_json PkgConfig::HIREDIS)

add_executable(leasekv-bench main.cc targets/leasekv_target.cc)
target_link_libraries(leasekv-bench PRIVATE leasekv_client leasekv_driver leasekv_trace_flags)
