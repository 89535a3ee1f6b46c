# Read by find_package(htcore).
include(CMakeFindDependencyMacro)
find_dependency(Threads)

# A function, so that the size of LAPACK's integers is set for this search alone.
function(htcore_find_lapack)
  set(BLA_SIZEOF_INTEGER 4)
  find_package(LAPACK QUIET)
endfunction()
htcore_find_lapack()
if(NOT TARGET LAPACK::LAPACK)
  set(htcore_FOUND FALSE)
  set(htcore_NOT_FOUND_MESSAGE "htcore needs a BLAS and LAPACK with 32-bit integers, such as OpenBLAS")
  return()
endif()

include(${CMAKE_CURRENT_LIST_DIR}/htcoreTargets.cmake)
