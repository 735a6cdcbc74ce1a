# What stays in memory. Trace replay runs this code too.
add_library(leasekv_policy STATIC
  lease/ghosts.cc lease/lease_policy.cc lease/shadow_lru.cc lease/staged_policy.cc
  store/layout.cc)
target_link_libraries(leasekv_policy PUBLIC leasekv_proto)

# No I/O and no logging: the daemon, the tests and the simulation all run this code.
add_library(leasekv_engine STATIC
  cluster/departure.cc cluster/failure_detector.cc cluster/handover_sender.cc
  cluster/membership.cc cluster/planner.cc cluster/shard_manager.cc
  engine/change.cc engine/disk_backing.cc engine/disk_cache_backing.cc engine/disk_jobs.cc
  engine/engine.cc engine/evicted_keys.cc engine/former_region.cc engine/handover.cc
  engine/inspect.cc engine/list_membership.cc engine/memory_backing.cc engine/pipeline.cc
  engine/edits.cc engine/numbers.cc engine/restart.cc engine/selection.cc engine/transaction.cc
  lease/holder_table.cc lease/read_term.cc
  net/access.cc net/connection_runner.cc net/control_commands.cc net/forwarder.cc
  net/native_codec.cc net/service.cc net/tickets.cc
  store/arena.cc store/chains.cc store/expiry_index.cc store/index.cc store/room.cc store/store.cc
  store/victims.cc)
target_link_libraries(leasekv_engine PUBLIC leasekv_client leasekv_cluster leasekv_policy)

# A server uses a former one's memory as it is only if both were built from the same such files.
file(GLOB internals CONFIGURE_DEPENDS engine/restart.cc lease/* store/* ../common/log_scale.h ../proto/*.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${internals})
set(internals_hash "")
foreach(file IN LISTS internals)
  file(SHA256 ${file} file_hash)
  string(SHA256 internals_hash "${internals_hash}${file_hash}")
endforeach()
set_source_files_properties(engine/restart.cc PROPERTIES
  COMPILE_DEFINITIONS LEASEKV_INTERNALS_HASH="${internals_hash}")

add_library(leasekv_server STATIC
  cluster/node.cc disk_cache/ring_file.cc
  durable/blob_list.cc durable/database.cc durable/directory.cc durable/disk_space.cc
  durable/expiry_filter.cc durable/expiry_search.cc
  durable/file_hooks.cc durable/list_file.cc durable/log_scanner.cc durable/reclaimer.cc
  durable/recovery.cc durable/threaded_disk.cc durable/tuning.cc durable/watermark.cc
  durable/zeroed_log.cc
  net/memcached/binary_codec.cc net/memcached/key_dump.cc net/memcached/packet.cc
  net/memcached/port_codec.cc net/memcached/responses.cc net/memcached/stats.cc
  net/memcached/login.cc net/memcached/parse.cc net/memcached/parse_meta.cc net/memcached/replies.cc
  net/memcached/text_codec.cc net/memcached/text_codec_login.cc net/memcached/translate.cc
  net/redis/command_table.cc net/redis/connection_commands.cc net/redis/glob.cc
  net/redis/key_commands.cc net/redis/keyspace_commands.cc net/redis/listing.cc net/redis/parser.cc
  net/redis/resp_codec.cc net/redis/script.cc net/redis/server_commands.cc
  net/redis/string_commands.cc net/redis/transaction_commands.cc net/redis/watches.cc
  net/acceptor.cc net/metrics.cc net/metrics_server.cc net/stream_codec.cc
  net/worker.cc server.cc
  state/memory_checksum.cc state/saved_state.cc state/state_directory.cc state/state_keeper.cc
  cache_list.cc cgroup.cc marker_file.cc net/clear_refusal.cc trust_marker.cc)
target_compile_definitions(leasekv_server PRIVATE LEASEKV_VERSION="${PROJECT_VERSION}")
target_link_libraries(leasekv_server
  PUBLIC leasekv_engine PkgConfig::GLOG
  PRIVATE leasekv_program nlohmann_json::nlohmann_json PkgConfig::EVENT PkgConfig::PROMETHEUS PkgConfig::ROCKSDB)

add_executable(leasekv-server flags.cc main.cc own_command.cc)
target_link_libraries(leasekv-server
  PRIVATE leasekv_server leasekv_program ${NUMA_LIBRARY})
