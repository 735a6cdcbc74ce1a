# No I/O and no logging: the daemon, the tests and the simulation all run this code.
add_library(leasekv_engine STATIC
  engine/engine.cc lease/holder_table.cc lease/lease_policy.cc lease/read_term.cc
  net/lease_desk.cc net/session.cc
  store/arena.cc store/index.cc store/layout.cc store/room.cc store/store.cc)
target_link_libraries(leasekv_engine PUBLIC leasekv_proto leasekv_transport)

add_library(leasekv_server STATIC net/acceptor.cc net/poller.cc net/worker.cc server.cc)
target_link_libraries(leasekv_server PUBLIC leasekv_engine PkgConfig::GLOG)

add_executable(leasekv-server main.cc)
target_link_libraries(leasekv-server PRIVATE leasekv_server leasekv_program)
