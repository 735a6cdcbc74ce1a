# Most of a file's compile time goes to the same few system headers, so they are compiled once.

set(system_headers
  <algorithm> <array> <atomic> <chrono> <deque> <functional> <list> <map> <memory> <mutex>
  <optional> <span> <sstream> <string> <thread> <unordered_map> <vector>)

# Targets can share the result only if they have the same optimisation flags.
function(leasekv_share_headers holder directory)
  get_directory_property(targets DIRECTORY ${directory} BUILDSYSTEM_TARGETS)
  foreach(target IN LISTS targets)
    get_target_property(type ${target} TYPE)
    if(NOT target MATCHES "^(${holder}|leasekv_rocksdb_races)$"
       AND NOT type MATCHES "UTILITY|INTERFACE|MODULE|SHARED")
      target_precompile_headers(${target} REUSE_FROM ${holder})
    endif()
  endforeach()
  get_directory_property(children DIRECTORY ${directory} SUBDIRECTORIES)
  foreach(child IN LISTS children)
    leasekv_share_headers(${holder} ${child})
  endforeach()
endfunction()

target_precompile_headers(leasekv_common PRIVATE ${system_headers})
foreach(folder common proto client server model bench)
  leasekv_share_headers(leasekv_common ${PROJECT_SOURCE_DIR}/${folder})
endforeach()

if(LEASEKV_BUILD_TESTS)
  target_precompile_headers(leasekv_test_support PRIVATE ${system_headers} <gmock/gmock.h>)
  leasekv_share_headers(leasekv_test_support ${PROJECT_SOURCE_DIR}/tests)
endif()
