# Compiler settings shared by every target.

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

include_directories(${PROJECT_SOURCE_DIR})
add_compile_definitions(_FILE_OFFSET_BITS=64) # hiredis sets it, and all must match to share headers.

# The same objects go into the programs, the shared library and the Python module.
add_compile_options(-fPIC -fno-plt -fno-semantic-interposition -fvisibility-inlines-hidden)

# Designated initialisers leave fields at their defaults on purpose.
add_compile_options(-Wall -Wextra -Wshadow -Wno-missing-field-initializers)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  # GCC 12 reports faults in std::string's own code (bug 105329), and fences that TSan ignores.
  add_compile_options(-Wno-restrict -Wno-stringop-overflow -Wno-tsan)
  # It takes the files of a unity build for headers, where an unnamed namespace would be a fault.
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Wno-subobject-linkage>)
  if(CMAKE_SYSTEM_PROCESSOR STREQUAL x86_64)
    # It would clear each call's structs with "rep stos", which takes long to start.
    add_compile_options(-mmemset-strategy=vector_loop:512:noalign,libcall:-1:noalign)
  endif()
else()
  add_compile_options(-Wno-deprecated-declarations) # Clang reports them within libstdc++ 12.
endif()
if(LEASEKV_WERROR)
  add_compile_options(-Werror)
endif()

# A target's files instantiate much the same templates, so compiling them as one saves a third of
# the time. The tests, the sanitizer builds and the linter do that.
set(CMAKE_UNITY_BUILD_BATCH_SIZE 16)

if(LEASEKV_SANITIZE)
  set(CMAKE_UNITY_BUILD ON)
  add_compile_options(-fsanitize=${LEASEKV_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer -O1 -g1)
  if(LEASEKV_SANITIZE MATCHES address AND CMAKE_CXX_COMPILER_ID STREQUAL Clang)
    set(LEASEKV_FUZZABLE ON)
    add_compile_options(-fsanitize-coverage=inline-8bit-counters,pc-table)
  endif()
  add_compile_definitions(_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=${LEASEKV_SANITIZE})
endif()
