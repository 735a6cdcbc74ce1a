pkg_check_modules(DECOMPRESSORS REQUIRED IMPORTED_TARGET zlib liblzma libzstd)

add_library(leasekv_trace STATIC
  cells.cc codecs.cc columns.cc fill.cc input.cc layout.cc text_trace.cc trace.cc)
target_link_libraries(leasekv_trace PUBLIC leasekv_common PRIVATE PkgConfig::DECOMPRESSORS)
