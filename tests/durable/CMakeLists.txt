add_library(leasekv_faulty_disk STATIC faulty_disk.cc)
target_link_libraries(leasekv_faulty_disk PUBLIC leasekv_common PkgConfig::ROCKSDB)

add_executable(durable_victim victim.cc)
target_link_libraries(durable_victim PRIVATE leasekv_faulty_disk leasekv_server)

leasekv_add_test(durable_test SOURCES kill_test.cc store_test.cc
                 LIBRARIES leasekv_faulty_disk leasekv_test_support)
add_dependencies(durable_test durable_victim)
