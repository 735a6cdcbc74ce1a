add_library(leasekv_proto STATIC greeting.cc messages.cc pieces.cc transaction.cc)
target_link_libraries(leasekv_proto PUBLIC leasekv_transport)
