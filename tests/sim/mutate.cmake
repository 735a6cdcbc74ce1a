# Copies SOURCE to OUTPUT with every FROM replaced by TO.

file(READ ${SOURCE} text)
string(FIND "${text}" "${FROM}" position)
if(position EQUAL -1)
  message(FATAL_ERROR
    "${SOURCE} no longer contains `${FROM}`; update the planted fault in tests/sim/CMakeLists.txt")
endif()
string(REPLACE "${FROM}" "${TO}" text "${text}")
file(WRITE ${OUTPUT} "${text}")
