# A project of someone else's in C and Fortran, which knows htrise only as it is installed.
cmake_minimum_required(VERSION 3.20)
project(solver LANGUAGES C Fortran)

find_package(htrise 0.1 REQUIRED)

add_executable(traps traps.c)
target_compile_options(traps PRIVATE -std=c99 -pedantic -Wall -Wextra -Werror)
target_link_libraries(traps PRIVATE htrise::htrise m)

add_executable(sections sections.f90)
target_link_libraries(sections PRIVATE htrise::fortran)
foreach(target sections htrise_fortran)
  target_compile_options(${target} PRIVATE -std=f2018 -Wall -Werror -fcheck=all)
endforeach()

enable_testing()
add_test(NAME traps COMMAND traps)
add_test(NAME sections COMMAND sections)
