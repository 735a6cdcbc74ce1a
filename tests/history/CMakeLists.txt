add_library(leasekv_history STATIC history.cc model.cc pair.cc report.cc search.cc)
target_link_libraries(leasekv_history PUBLIC leasekv_common)
# Unlike other test code, the search is where its users spend their time.
target_compile_options(leasekv_history PRIVATE -O2)
set_target_properties(leasekv_history PROPERTIES DISABLE_PRECOMPILE_HEADERS ON)

# It runs no product code, and takes a minute under a sanitizer.
if(NOT LEASEKV_SANITIZE)
  leasekv_add_test(checker_test SOURCES rules_test.cc search_test.cc LIBRARIES leasekv_history)
endif()

add_library(leasekv_history_suite OBJECT
  processes/client_role.cc processes/deployment.cc processes/journal.cc processes/roles.cc
  processes/server_role.cc processes/suite.cc)
target_link_libraries(leasekv_history_suite PUBLIC leasekv_history leasekv_test_support)
leasekv_add_test(histories_test SOURCES processes/host.cc LIBRARIES leasekv_history_suite)

target_sources(rdma_test PRIVATE processes/rdma.cc)
target_link_libraries(rdma_test PRIVATE leasekv_history_suite)
