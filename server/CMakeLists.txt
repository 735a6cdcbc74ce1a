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
  engine/engine.cc engine/evicted_keys.cc engine/handover.cc
  engine/inspect.cc engine/list_membership.cc engine/memory_backing.cc engine/pipeline.cc
  lease/holder_table.cc lease/read_term.cc
  net/access.cc net/connection_runner.cc net/control_commands.cc net/forwarder.cc
  net/native_codec.cc net/service.cc net/tickets.cc
  store/arena.cc store/chains.cc store/expiry_index.cc store/index.cc store/room.cc store/store.cc
  store/victims.cc)
target_link_libraries(leasekv_engine PUBLIC leasekv_client leasekv_cluster leasekv_policy)

add_library(leasekv_server STATIC
  cluster/node.cc disk_cache/ring_file.cc
  durable/blob_list.cc durable/database.cc durable/directory.cc durable/disk_space.cc
  durable/expiry_filter.cc durable/expiry_search.cc
  durable/file_hooks.cc durable/list_file.cc durable/log_scanner.cc durable/reclaimer.cc
  durable/recovery.cc durable/threaded_disk.cc durable/tuning.cc durable/watermark.cc
  durable/zeroed_log.cc
  net/memcached/login.cc net/memcached/parse.cc net/memcached/parse_meta.cc net/memcached/replies.cc
  net/memcached/text_codec.cc net/memcached/text_codec_login.cc net/memcached/translate.cc
  net/acceptor.cc net/metrics.cc net/metrics_server.cc net/worker.cc server.cc
  cache_list.cc trust_marker.cc)
target_link_libraries(leasekv_server
  PUBLIC leasekv_engine PkgConfig::GLOG
  PRIVATE leasekv_program PkgConfig::EVENT PkgConfig::PROMETHEUS PkgConfig::ROCKSDB)

add_executable(leasekv-server flags.cc main.cc)
target_link_libraries(leasekv-server
  PRIVATE leasekv_server leasekv_program ${NUMA_LIBRARY})
