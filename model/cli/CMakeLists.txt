add_executable(leasekv-model
  eval.cc main.cc output_file.cc papers.cc plan.cc simulate.cc simulate_plot.cc traffic.cc)
target_link_libraries(leasekv-model
  PRIVATE leasekv_papers leasekv_plan leasekv_plot leasekv_trace_flags)
