add_library(leasekv_papers STATIC berger.cc gray_cheriton.cc kesidis.cc report.cc tan_zhang_wang.cc)
target_link_libraries(leasekv_papers PUBLIC leasekv_plot PRIVATE leasekv_caches leasekv_forms)
set_target_properties(leasekv_papers PROPERTIES UNITY_BUILD OFF) # Each paper has its own kKeys.
