leasekv_add_test(forms_test
  SOURCES eval_test.cc forms_test.cc papers_test.cc
  LIBRARIES leasekv_forms leasekv_papers nlohmann_json::nlohmann_json)
target_compile_definitions(forms_test PRIVATE LEASEKV_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
