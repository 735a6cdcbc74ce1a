add_library(leasekv_plan STATIC memory.cc miniature.cc)
target_link_libraries(leasekv_plan PUBLIC leasekv_caches leasekv_forms PRIVATE leasekv_policy)
