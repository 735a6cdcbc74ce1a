add_library(leasekv_papers STATIC
  berger.cc gray_cheriton.cc kesidis.cc papers.cc report.cc tan_zhang_wang.cc)
target_link_libraries(leasekv_papers PUBLIC leasekv_plot PRIVATE leasekv_forms)
