add_library(leasekv_common STATIC
  clock.cc files.cc huge_pages.cc long_hash.cc mapping.cc status.cc text.cc units.cc zipf.cc)
target_include_directories(leasekv_common PUBLIC include)
target_compile_features(leasekv_common PUBLIC cxx_std_20)
target_link_libraries(leasekv_common PUBLIC Threads::Threads PRIVATE PkgConfig::XXHASH)
set_source_files_properties(long_hash.cc PROPERTIES
  COMPILE_DEFINITIONS LEASEKV_XXHASH_DISPATCHES=$<BOOL:${XXHASH_DISPATCHES}>)

add_library(leasekv_transport STATIC
  transport/channel.cc transport/endpoint.cc transport/rdma_channel.cc transport/rdma_connect.cc
  transport/rdma_domains.cc transport/rdma_listener.cc transport/rdma_port.cc transport/rdma_reads.cc
  transport/shared_receives.cc transport/shm_channel.cc transport/socket.cc
  transport/tcp_channel.cc transport/tcp_stream.cc transport/verbs.cc
  transport/openssl_call.cc transport/poller.cc transport/resolver.cc transport/tls_key.cc transport/tls_session.cc
  transport/tls_certificate.cc transport/tls_context.cc)
target_link_libraries(leasekv_transport
  PUBLIC leasekv_common PkgConfig::VERBS PRIVATE PkgConfig::OPENSSL ${CMAKE_DL_LIBS})

add_library(leasekv_cluster STATIC
  cluster/address.cc cluster/etcd.cc cluster/etcd_registry.cc cluster/http.cc cluster/map_text.cc
  cluster/shard_map.cc base64.cc)
target_link_libraries(leasekv_cluster
  PUBLIC leasekv_transport nlohmann_json::nlohmann_json PRIVATE PkgConfig::CURL PkgConfig::OPENSSL)
# A fuzzer links its own Http in place of this one.
set_source_files_properties(cluster/http.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

# For the programs only: the client library must not bring gflags into its user's process.
if(NOT LEASEKV_BUILD_PROGRAMS)
  return()
endif()
add_library(leasekv_program STATIC program/flags.cc)
target_compile_definitions(leasekv_program PRIVATE LEASEKV_VERSION="${PROJECT_VERSION}")
target_link_libraries(leasekv_program PUBLIC leasekv_common PkgConfig::GFLAGS)
