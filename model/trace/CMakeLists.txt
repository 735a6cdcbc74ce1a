add_library(leasekv_trace STATIC
  columns.cc input.cc layout.cc mooncake.cc rows.cc text_trace.cc trace.cc)
target_include_directories(leasekv_trace PRIVATE ${CSV_INCLUDE_DIR})
target_compile_definitions(leasekv_trace PRIVATE ZLIB_CONST)
target_link_libraries(leasekv_trace
  PUBLIC leasekv_common PRIVATE nlohmann_json::nlohmann_json PkgConfig::DECOMPRESSORS ${CSV_LIBRARY})

add_library(leasekv_trace_flags STATIC flags.cc)
target_link_libraries(leasekv_trace_flags PUBLIC leasekv_trace leasekv_program)
