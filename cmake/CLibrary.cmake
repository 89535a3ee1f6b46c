# Installs the C library, the Fortran module's source and the HDF5 filter, for find_package(htrise) and pkg-config.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/htrise)
set(HTRISE_HDF5_PLUGIN_DIR ${CMAKE_INSTALL_LIBDIR}/hdf5/plugin CACHE STRING "Where the HDF5 filter is installed")

add_library(htrise SHARED)
add_library(htrise::htrise ALIAS htrise)
add_c_interface(htrise)
set_target_properties(htrise PROPERTIES SOVERSION 1 VERSION 1.${PROJECT_VERSION_MINOR}.${PROJECT_VERSION_PATCH})
install(TARGETS htrise EXPORT htriseTargets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT htriseTargets NAMESPACE htrise:: DESTINATION ${package_folder})
install(FILES include/htrise.h fortran/htrise.f90 TYPE INCLUDE)
install(TARGETS h5htrise LIBRARY DESTINATION ${HTRISE_HDF5_PLUGIN_DIR})

# The filter links no HDF5, and so serves them all. Its declarations are checked against the system's, if there is one.
enable_language(C)
find_package(HDF5 COMPONENTS C)
if(HDF5_IS_PARALLEL)
  find_package(MPI COMPONENTS C)
endif()
if(HDF5_FOUND AND HDF5_VERSION VERSION_GREATER_EQUAL 1.10 AND (MPI_FOUND OR NOT HDF5_IS_PARALLEL))
  add_library(hdf5_declarations OBJECT plugins/hdf5/check_declarations.cpp)
  target_include_directories(hdf5_declarations SYSTEM PRIVATE ${HDF5_INCLUDE_DIRS} ${MPI_C_INCLUDE_DIRS})
endif()

write_basic_package_version_file(htriseConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES cmake/htriseConfig.cmake ${PROJECT_BINARY_DIR}/htriseConfigVersion.cmake DESTINATION ${package_folder})

# Its paths start from its own folder, so they hold under any --prefix.
file(RELATIVE_PATH to_headers ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
cmake_path(ABSOLUTE_PATH HTRISE_HDF5_PLUGIN_DIR BASE_DIRECTORY ${CMAKE_INSTALL_PREFIX} OUTPUT_VARIABLE plugin_folder)
if(NOT IS_ABSOLUTE ${HTRISE_HDF5_PLUGIN_DIR})
  file(RELATIVE_PATH to_plugin ${CMAKE_INSTALL_FULL_LIBDIR} ${plugin_folder})
  set(plugin_folder "\${libdir}/${to_plugin}")
endif()
configure_file(cmake/htrise.pc.in htrise.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/htrise.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
