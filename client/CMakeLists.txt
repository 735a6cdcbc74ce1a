add_library(leasekv_client STATIC
  cache/lease_keeper.cc cache/local_cache.cc cache/value_cache.cc cache/value_table.cc
  async_client.cc c_api.cc client.cc client_impl.cc connection.cc dialer.cc options.cc reader.cc)
add_library(leasekv::client ALIAS leasekv_client)
target_include_directories(leasekv_client PUBLIC include)
target_link_libraries(leasekv_client PUBLIC leasekv_common PRIVATE leasekv_proto leasekv_transport)

if(LEASEKV_BUILD_PROGRAMS)
  add_executable(leasekv-cli cli/doctor.cc cli/host_checks.cc cli/main.cc cli/top.cc)
  target_link_libraries(leasekv-cli
    PRIVATE leasekv_client leasekv_program leasekv_transport nlohmann_json::nlohmann_json)
endif()

if(LEASEKV_BUILD_PYTHON)
  add_subdirectory(python)
endif()
