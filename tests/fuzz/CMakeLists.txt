add_executable(leasekv-fuzz
  client.cc conversation.cc etcd.cc files.cc main.cc memcached.cc redis.cc redis_parser.cc restart.cc
  server.cc stored.cc transactions.cc)
target_link_libraries(leasekv-fuzz PRIVATE leasekv_record_stream leasekv_test_support leasekv_trace)
target_link_options(leasekv-fuzz PRIVATE -fsanitize=fuzzer)
if(NOT LEASEKV_FUZZABLE)
  return()
endif()

# A short run that is the same each time. deploy/fuzz.sh makes the long ones.
foreach(target etcd memcached records redis redis_commands redis_parser replies requests restart
               stored traces transactions workloads)
  file(GLOB seeds CONFIGURE_DEPENDS seeds/${target}-*)
  list(JOIN seeds "," seeds)
  add_test(NAME Fuzz.${target} COMMAND leasekv-fuzz -seed=1 -print_funcs=0 -runs=1500 -seed_inputs=${seeds})
  set_tests_properties(Fuzz.${target} PROPERTIES ENVIRONMENT LEASEKV_FUZZ=${target} TIMEOUT 300)
endforeach()
