cmake_minimum_required(VERSION 3.20)
file(STRINGS python/htrise/_version.py version REGEX "^__version__")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
project(htrise VERSION ${version} LANGUAGES CXX)

option(HTRISE_PYTHON "Build the Python module in place of the C and C++ libraries; pyproject.toml sets this" OFF)
option(HTRISE_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(HTRISE_TESTS "Add the target codec_tests, which ctest runs" OFF)
option(HTRISE_TEST_WIDE "Also build AVX-512's vector width for AVX2, to test it on CPUs without" OFF)
option(HTRISE_WERROR "Treat warnings as errors" OFF)

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 9)
  message(FATAL_ERROR "htrise needs GCC 9 or later, or Clang; set CXX to a newer compiler")
endif()

# The compiler must fuse nothing itself: stored values are defined to the bit. Nothing traps, so choices vectorise.
add_compile_options(-ffp-contract=off -fno-fast-math -fno-trapping-math -Wall -Wextra $<$<BOOL:${HTRISE_WERROR}>:-Werror>)
include_directories(src)
if(HTRISE_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -g1 -O1)
  add_link_options(-fsanitize=address,undefined)
  add_compile_definitions(HTCORE_SANITIZE)
endif()

find_package(Threads REQUIRED)

# The chunk codec needs no BLAS, so the C library and the HDF5 filter hold it alone.
file(GLOB codec_sources CONFIGURE_DEPENDS src/htcore/codec/*.cpp src/htcore/kernels/isa.cpp src/htcore/support/pool.cpp
     src/htcore/support/workspace.cpp)
add_library(htcore_codec OBJECT ${codec_sources})
set(codec_objects $<TARGET_OBJECTS:htcore_codec>)
include(cmake/InstructionSets.cmake)

file(GLOB sources CONFIGURE_DEPENDS src/htcore/support/*.cpp src/htcore/kernels/*.cpp src/htcore/factor/*.cpp
     src/htcore/legacy/*.cpp)
list(REMOVE_ITEM sources ${codec_sources})
add_library(htcore STATIC EXCLUDE_FROM_ALL ${sources} ${codec_objects})
target_link_libraries(htcore PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

include(cmake/CInterface.cmake)
if(HTRISE_PYTHON)
  include(cmake/PythonModule.cmake)
  include(cmake/Blas.cmake)
else()
  include(cmake/CLibrary.cmake)
  set(BLA_SIZEOF_INTEGER 4)
  find_package(LAPACK)
  if(LAPACK_FOUND)
    include(cmake/Library.cmake)
    include(cmake/Blas.cmake)
  else()
    message(STATUS "Without LAPACK, the C++ library htcore is left out")
  endif()
endif()

if(HTRISE_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
endif()
