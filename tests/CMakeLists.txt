set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
include(GoogleTest)
set(CMAKE_UNITY_BUILD ON) # See cmake/settings.cmake.

# Optimising the tests' own code takes longer than it saves.
if(LEASEKV_SANITIZE)
  add_compile_options(-O0)
else()
  add_compile_options(-O1)
endif()
add_compile_options(-Wno-dangling-else)
# The same for every target here, so that they can share precompiled headers.
add_compile_definitions(LEASEKV_BIN_DIR="${PROJECT_BINARY_DIR}/bin" GTEST_HAS_PTHREAD=1)

# leasekv_add_test(NAME SOURCES ... LIBRARIES ...): a GoogleTest program whose cases ctest runs.
function(leasekv_add_test name)
  cmake_parse_arguments(ARG "" "" "SOURCES;LIBRARIES" ${ARGN})
  add_executable(${name} ${ARG_SOURCES})
  target_link_libraries(${name} PRIVATE ${ARG_LIBRARIES} GTest::gmock GTest::gtest_main)
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST NO_PRETTY_VALUES PROPERTIES TIMEOUT 300)
endfunction()

add_library(leasekv_rocksdb_races OBJECT EXCLUDE_FROM_ALL support/rocksdb_races.cc)
if(LEASEKV_SANITIZE MATCHES thread)
  target_compile_options(leasekv_rocksdb_races PRIVATE -fno-sanitize=thread)
  target_link_libraries(leasekv_server INTERFACE $<TARGET_OBJECTS:leasekv_rocksdb_races>)
  add_dependencies(leasekv_server leasekv_rocksdb_races)
endif()

if(NOT LEASEKV_SANITIZE)
  add_subdirectory(bench) # The other tests run leasekv-bench itself.
endif()

add_library(leasekv_test_support STATIC support/process.cc support/rig.cc)
target_link_libraries(leasekv_test_support
  PUBLIC leasekv_client leasekv_server leasekv_program leasekv_ycsb GTest::gmock)

if(NOT LEASEKV_SANITIZE MATCHES thread)
  leasekv_add_test(programs_test
    SOURCES programs/c_api_test.cc programs/programs_test.cc
    LIBRARIES leasekv_test_support nlohmann_json::nlohmann_json)
endif()

if(NOT LEASEKV_SANITIZE)
  leasekv_add_test(local_hit_test SOURCES programs/local_hit_test.cc LIBRARIES leasekv_test_support)
endif()

add_library(leasekv_transport_suites OBJECT
  transports/async.cc transports/buffers.cc transports/conformance.cc transports/edits.cc
  transports/faults.cc transports/loading.cc transports/local_cache.cc transports/protocol.cc
  transports/pages.cc transports/race.cc transports/scenarios.cc transports/sharing.cc
  transports/hooks.cc transports/restart.cc transports/upgrades.cc transports/atomic.cc)
target_link_libraries(leasekv_transport_suites PUBLIC leasekv_test_support)
leasekv_add_test(transports_test SOURCES transports/host.cc LIBRARIES leasekv_transport_suites)

# Needs an RDMA device, so deploy/test.sh runs it in a guest, not through ctest.
add_executable(rdma_test transports/rdma.cc transports/rdma_faults.cc transports/rdma_transfers.cc)
target_link_libraries(rdma_test PRIVATE leasekv_transport_suites GTest::gtest_main)
add_subdirectory(cluster)
add_subdirectory(durable)
if(LEASEKV_FUZZABLE)
  add_subdirectory(fuzz)
elseif(CMAKE_CXX_COMPILER_ID STREQUAL Clang)
  add_subdirectory(fuzz EXCLUDE_FROM_ALL) # For the linter.
endif()
add_subdirectory(history)
add_subdirectory(network)
add_subdirectory(python)

# Not for ThreadSanitizer: these have one thread, or race with one-sided reads on purpose.
if(NOT LEASEKV_SANITIZE MATCHES thread)
  leasekv_add_test(unit_test
    SOURCES unit/arena_test.cc unit/brief_poll_test.cc unit/cleaning_test.cc unit/common_test.cc unit/controller_test.cc
            unit/interleaving_test.cc unit/lease_for_test.cc unit/pressure_test.cc
            unit/proto_test.cc unit/read_lease_test.cc unit/reconnect_test.cc unit/staged_test.cc
            unit/store_test.cc unit/trust_marker_test.cc unit/wait_list_test.cc
            unit/write_first_test.cc unit/fabric_test.cc unit/idle_policy_test.cc
            unit/index_test.cc unit/large_write_test.cc unit/rdma_reads_test.cc
            unit/chains_test.cc unit/disk_cache_test.cc unit/pieces_test.cc
            unit/list_membership_test.cc unit/restart_test.cc unit/state_files_test.cc
            unit/transaction_test.cc
    LIBRARIES leasekv_plan leasekv_record_stream leasekv_test_support)
  add_subdirectory(sim)
endif()

# Of the models, only the readers of traces take outside bytes, and those are fuzzed.
if(NOT LEASEKV_SANITIZE)
  add_subdirectory(model)
endif()
