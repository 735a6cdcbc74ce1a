add_library(leasekv_proto STATIC messages.cc)
target_link_libraries(leasekv_proto PUBLIC leasekv_common)
