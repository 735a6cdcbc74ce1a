add_executable(leasekv-model answer.cc main.cc output_file.cc plan.cc simulate.cc traffic.cc)
target_link_libraries(leasekv-model
  PRIVATE leasekv_papers leasekv_plan leasekv_plot leasekv_trace_flags)
