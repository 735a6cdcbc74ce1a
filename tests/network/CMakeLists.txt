leasekv_add_test(tls_test SOURCES tickets_test.cc tls_test.cc
  LIBRARIES leasekv_test_support PkgConfig::OPENSSL)

# It moves itself into namespaces of its own, so it has its own main.
add_executable(resolver_test resolver_test.cc
  ${PROJECT_SOURCE_DIR}/client/cli/doctor.cc ${PROJECT_SOURCE_DIR}/client/cli/host_checks.cc)
target_link_libraries(resolver_test PRIVATE leasekv_test_support ${CMAKE_DL_LIBS})
if(LEASEKV_SANITIZE MATCHES thread)
  set_source_files_properties(resolver_test.cc PROPERTIES COMPILE_DEFINITIONS LEASEKV_TSAN)
endif()
add_dependencies(resolver_test leasekv_shared leasekv-server)
gtest_discover_tests(resolver_test DISCOVERY_MODE PRE_TEST PROPERTIES TIMEOUT 300)
