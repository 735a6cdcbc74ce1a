add_library(leasekv_faulty_disk STATIC faulty_disk.cc)
target_link_libraries(leasekv_faulty_disk PUBLIC leasekv_common PkgConfig::ROCKSDB)

add_executable(durable_victim victim.cc)
target_link_libraries(durable_victim PRIVATE leasekv_faulty_disk leasekv_server)

leasekv_add_test(durable_test
  SOURCES kill_test.cc reclaim_test.cc recovery_test.cc space_test.cc store_test.cc
  LIBRARIES leasekv_faulty_disk leasekv_test_support)
add_dependencies(durable_test durable_victim)

# The suppressions must leave a race in one of RocksDB's callbacks to be reported.
if(LEASEKV_SANITIZE MATCHES thread)
  add_executable(durable_callback_race callback_race.cc)
  target_link_libraries(durable_callback_race PRIVATE leasekv_rocksdb_races PkgConfig::ROCKSDB)
  add_test(NAME Suppressions.HideNoRaceInACallback COMMAND durable_callback_race)
  set_tests_properties(Suppressions.HideNoRaceInACallback PROPERTIES
    PASS_REGULAR_EXPRESSION "SUMMARY: ThreadSanitizer: data race.* in (Filter|main)")
endif()
