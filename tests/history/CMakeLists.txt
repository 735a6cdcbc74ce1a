add_library(leasekv_history STATIC history.cc model.cc report.cc search.cc)
target_link_libraries(leasekv_history PUBLIC leasekv_common)
# Unlike other test code, the search is where its users spend their time.
target_compile_options(leasekv_history PRIVATE -O2)

leasekv_add_test(checker_test SOURCES rules_test.cc search_test.cc LIBRARIES leasekv_history)
