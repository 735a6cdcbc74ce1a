add_executable(leasekv-example hello.cc)
target_link_libraries(leasekv-example PRIVATE leasekv::client)
