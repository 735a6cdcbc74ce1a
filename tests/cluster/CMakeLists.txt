if(NOT LEASEKV_SANITIZE MATCHES thread)
  leasekv_add_test(map_test SOURCES map_test.cc LIBRARIES leasekv_test_support)
endif()

add_executable(cluster_witness witness.cc)
target_link_libraries(cluster_witness PRIVATE leasekv_client leasekv_cluster leasekv_history)
