# The Debian packages that `cmake --build build --target package` makes.

set(debian ${PROJECT_SOURCE_DIR}/deploy/debian)
set(library_package libleasekv${PROJECT_VERSION_MAJOR})

# These go only into the packages, since they lie outside the prefix.
function(leasekv_package_file component file destination)
  install(FILES ${file} DESTINATION ${destination} COMPONENT ${component} ${ARGN} EXCLUDE_FROM_ALL)
endfunction()
leasekv_package_file(programs ${debian}/leasekv.service /lib/systemd/system)
leasekv_package_file(programs ${debian}/run-leasekv.mount /lib/systemd/system)
leasekv_package_file(programs ${debian}/server.flags /etc/leasekv)
leasekv_package_file(programs LICENSE share/doc/leasekv RENAME copyright)
leasekv_package_file(library LICENSE share/doc/${library_package} RENAME copyright)
leasekv_package_file(development LICENSE share/doc/libleasekv-dev RENAME copyright)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The leasekv authors")
set(CPACK_PACKAGE_DIRECTORY ${PROJECT_BINARY_DIR}/packages)
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_COMPONENTS_ALL programs library development)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)

set(CPACK_DEBIAN_PROGRAMS_PACKAGE_NAME leasekv)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_SECTION database)
set(CPACK_DEBIAN_PROGRAMS_DESCRIPTION "The server, its service and the command-line tools.")
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_DEPENDS passwd)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_RECOMMENDS ibverbs-providers)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_CONTROL_EXTRA
    ${debian}/conffiles ${debian}/postinst ${debian}/prerm ${debian}/postrm)

set(CPACK_DEBIAN_LIBRARY_PACKAGE_NAME ${library_package})
set(CPACK_DEBIAN_LIBRARY_PACKAGE_SECTION libs)
set(CPACK_DEBIAN_LIBRARY_DESCRIPTION "The client library.")
set(CPACK_DEBIAN_LIBRARY_PACKAGE_RECOMMENDS ibverbs-providers)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")

set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_NAME libleasekv-dev)
set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_SECTION libdevel)
set(CPACK_DEBIAN_DEVELOPMENT_DESCRIPTION "The C and C++ headers of the client library.")
set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_DEPENDS "${library_package} (= ${PROJECT_VERSION})")

include(CPack)
