set(suites cluster cluster_etcd cluster_fence cluster_handover cluster_restart cluster_stop
           cluster_tokens defaults
           disk_cache durable encryption memcached_clients memcached_differential memcached_flags
           memcached_binary memcached_binary_differential memcached_keys
           memcached_login memcached_pipelining memcached_port metrics operations
           redis_clients redis_differential redis_modes redis_port restart
           server_list)
if(LEASEKV_BUILD_PYTHON)
  list(APPEND suites calls cluster_clients cluster_faults concurrency container export large_pages
                     llm package
                     timeouts)
endif()
list(APPEND suites certificate)
if(LEASEKV_BUILD_PYTHON)
  list(APPEND suites django_backend)
endif()
if(LEASEKV_SANITIZE)
  list(REMOVE_ITEM suites memcached_clients redis_clients) # They run no code that the others leave out.
endif()

foreach(suite IN LISTS suites)
  add_test(NAME Python.${suite} WORKING_DIRECTORY ${PROJECT_SOURCE_DIR}
           COMMAND ${Python3_EXECUTABLE} -B -m pytest -q -s tests/python/${suite}_test.py)
  set_tests_properties(Python.${suite} PROPERTIES TIMEOUT 300 COST 100 ENVIRONMENT_MODIFICATION
    "PATH=path_list_append:/usr/sbin;PATH=path_list_prepend:${PROJECT_BINARY_DIR}/bin;PATH=path_list_append:${PROJECT_BINARY_DIR}/tests/bin;PYTHONPATH=set:${PROJECT_BINARY_DIR}/python")
endforeach()
if(LEASEKV_SANITIZE)
  set_tests_properties(Python.redis_differential PROPERTIES ENVIRONMENT LEASEKV_REDIS_COMMANDS=100000)
endif()
