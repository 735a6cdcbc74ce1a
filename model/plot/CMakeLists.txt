add_library(leasekv_plot STATIC chart.cc scale.cc)
target_link_libraries(leasekv_plot PUBLIC leasekv_common)
