# Read by find_package(htrise). It defines htrise::htrise, and htrise::fortran in a project that has Fortran.
include(${CMAKE_CURRENT_LIST_DIR}/htriseTargets.cmake)

# A .mod file suits one compiler alone, so each project compiles the module itself.
if(CMAKE_Fortran_COMPILER_LOADED AND NOT TARGET htrise::fortran)
  get_target_property(htrise_headers htrise::htrise INTERFACE_INCLUDE_DIRECTORIES)
  set(htrise_modules ${CMAKE_CURRENT_BINARY_DIR}/htrise_modules)
  add_library(htrise_fortran STATIC EXCLUDE_FROM_ALL ${htrise_headers}/htrise.f90)
  add_library(htrise::fortran ALIAS htrise_fortran)
  set_target_properties(htrise_fortran PROPERTIES Fortran_MODULE_DIRECTORY ${htrise_modules} POSITION_INDEPENDENT_CODE ON)
  target_include_directories(htrise_fortran INTERFACE ${htrise_modules})
  target_link_libraries(htrise_fortran PUBLIC htrise::htrise)
endif()
