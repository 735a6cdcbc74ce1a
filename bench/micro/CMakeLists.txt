add_executable(leasekv-microbench micro.cc)
target_link_libraries(leasekv-microbench
  PRIVATE leasekv_client leasekv_server leasekv_ycsb benchmark::benchmark_main)

add_executable(leasekv-replaybench replay.cc)
target_link_libraries(leasekv-replaybench PRIVATE leasekv_caches benchmark::benchmark)

add_executable(leasekv-recallbench recall.cc)
target_link_libraries(leasekv-recallbench PRIVATE leasekv_client leasekv_proto)
