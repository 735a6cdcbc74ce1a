# What `cmake --install` puts where. Each component is also a package.

include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

install(TARGETS leasekv-server leasekv-cli leasekv-bench leasekv-model COMPONENT programs)
install(DIRECTORY deploy/monitoring/ DESTINATION ${CMAKE_INSTALL_DATADIR}/leasekv COMPONENT programs)
install(DIRECTORY docs/ DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT programs)
install(FILES CHANGELOG.md DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT programs)

install(TARGETS leasekv_shared EXPORT leasekv
        LIBRARY COMPONENT library NAMELINK_COMPONENT development
        INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY client/include/ common/include/ TYPE INCLUDE COMPONENT development)

set(config_dir ${CMAKE_INSTALL_LIBDIR}/cmake/leasekv)
install(EXPORT leasekv NAMESPACE leasekv:: FILE leasekv-config.cmake
        DESTINATION ${config_dir} COMPONENT development)
write_basic_package_version_file(leasekv-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${PROJECT_BINARY_DIR}/leasekv-config-version.cmake
        DESTINATION ${config_dir} COMPONENT development)

# By a relative path, so that the file holds for any prefix.
file(RELATIVE_PATH include_from_pkgconfig
     ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(cmake/leasekv.pc.in leasekv.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/leasekv.pc
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT development)
