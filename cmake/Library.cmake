# Installs htcore for other projects: find_package(htcore), then link htcore::htcore.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/htcore)

set_target_properties(htcore PROPERTIES EXCLUDE_FROM_ALL OFF)
target_compile_features(htcore PUBLIC cxx_std_17)
install(TARGETS htcore EXPORT htcoreTargets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT htcoreTargets NAMESPACE htcore:: DESTINATION ${package_folder})

# Of simd/, only the tables: the rest must be compiled for one instruction set.
install(DIRECTORY src/htcore TYPE INCLUDE FILES_MATCHING PATTERN *.hpp PATTERN bindings EXCLUDE
        PATTERN capi EXCLUDE PATTERN legacy EXCLUDE PATTERN simd EXCLUDE)
foreach(part codec kernels)
  install(FILES src/htcore/${part}/simd/table.hpp DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/htcore/${part}/simd)
endforeach()

write_basic_package_version_file(htcoreConfigVersion.cmake COMPATIBILITY SameMinorVersion)
install(FILES cmake/htcoreConfig.cmake ${PROJECT_BINARY_DIR}/htcoreConfigVersion.cmake DESTINATION ${package_folder})
