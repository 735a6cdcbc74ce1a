# Copies SOURCE to OUTPUT with every FROM replaced by TO. It must occur TIMES times, or else once, so
# that a rename which misses some of the places is noticed too.

if(NOT TIMES)
  set(TIMES 1)
endif()
file(READ ${SOURCE} text)
string(REPLACE "${FROM}" "" rest "${text}")
string(LENGTH "${text}" text_length)
string(LENGTH "${rest}" rest_length)
string(LENGTH "${FROM}" from_length)
math(EXPR found "(${text_length} - ${rest_length}) / ${from_length}")
if(NOT found EQUAL TIMES)
  message(FATAL_ERROR "${SOURCE} contains `${FROM}` ${found} times, not ${TIMES}; "
                      "update the planted fault in tests/sim/CMakeLists.txt")
endif()
string(REPLACE "${FROM}" "${TO}" text "${text}")
file(WRITE ${OUTPUT} "${text}")
