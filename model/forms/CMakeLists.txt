find_package(Eigen3 3.3 REQUIRED NO_MODULE)

add_library(leasekv_forms STATIC
  cache_tree.cc eval.cc fields.cc kesidis.cc occupancy.cc popularity.cc product_form.cc
  read_lease.cc staged.cc)
target_link_libraries(leasekv_forms
  PUBLIC leasekv_common
  PRIVATE Eigen3::Eigen nlohmann_json::nlohmann_json)
