add_library(leasekv_client STATIC
  cache/lease_keeper.cc cache/local_cache.cc cache/value_cache.cc cache/value_table.cc
  cluster/directory.cc cluster/fixed_list.cc
  core/admin.cc core/atomic_batch.cc core/attempts.cc core/connection.cc core/connector.cc
  core/context.cc core/core.cc core/dialer.cc core/event_queue.cc core/key_order.cc
  core/operations.cc core/peer.cc core/range_read.cc core/reader.cc core/routing.cc
  async_client.cc c_api.cc client.cc client_impl.cc event_thread.cc open.cc options.cc)
add_library(leasekv::client ALIAS leasekv_client)
target_compile_definitions(leasekv_client PRIVATE LEASEKV_VERSION="${PROJECT_VERSION}")
target_include_directories(leasekv_client PUBLIC include)
target_link_libraries(leasekv_client PUBLIC leasekv_common PRIVATE leasekv_cluster leasekv_proto)

if(LEASEKV_BUILD_PROGRAMS)
  add_library(leasekv_record_stream STATIC cli/record_stream.cc) # The tests link it too.
  target_link_libraries(leasekv_record_stream PUBLIC leasekv_proto)
  add_executable(leasekv-cli cli/cluster.cc cli/doctor.cc cli/host_checks.cc cli/main.cc
    cli/restart.cc cli/top.cc cli/transfer.cc)
  target_link_libraries(leasekv-cli
    PRIVATE leasekv_client leasekv_cluster leasekv_program leasekv_record_stream
            nlohmann_json::nlohmann_json)

  # What is installed, as leasekv::client too.
  add_library(leasekv_shared SHARED $<TARGET_OBJECTS:leasekv_client>)
  target_link_libraries(leasekv_shared PRIVATE leasekv_cluster leasekv_proto)
  target_compile_features(leasekv_shared INTERFACE cxx_std_20)
  set(exports ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
  target_link_options(leasekv_shared PRIVATE LINKER:--version-script=${exports})
  set_target_properties(leasekv_shared PROPERTIES
    OUTPUT_NAME leasekv EXPORT_NAME client LINK_DEPENDS ${exports}
    VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}
    LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
endif()

if(LEASEKV_BUILD_PYTHON)
  add_subdirectory(python)
endif()
