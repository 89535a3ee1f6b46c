cmake_minimum_required(VERSION 3.20)
project(htrise LANGUAGES CXX)

option(HTRISE_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(HTRISE_TEST_WIDE "Also build AVX-512's vector width for AVX2, to test it on CPUs without" OFF)
option(HTRISE_WERROR "Treat warnings as errors" OFF)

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

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS src/htcore/support/*.cpp src/htcore/kernels/*.cpp src/htcore/factor/*.cpp
     src/htcore/coding/*.cpp)
add_library(htcore STATIC ${sources})
target_link_libraries(htcore PUBLIC Threads::Threads ${CMAKE_DL_LIBS})
include(cmake/InstructionSets.cmake)
include(cmake/Blas.cmake)

file(GLOB bindings CONFIGURE_DEPENDS src/htcore/bindings/*.cpp)
pybind11_add_module(_core NO_EXTRAS ${bindings})
target_link_libraries(_core PRIVATE htcore)
set_target_properties(_core PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
install(TARGETS _core LIBRARY DESTINATION htrise)
