add_executable(leasekv-model
  eval.cc main.cc output_file.cc papers.cc simulate.cc simulate_plot.cc traffic.cc)
target_link_libraries(leasekv-model
  PRIVATE leasekv_caches leasekv_forms leasekv_papers leasekv_plot leasekv_program)
