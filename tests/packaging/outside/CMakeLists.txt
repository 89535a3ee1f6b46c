# A project of someone else's, which knows htcore only as it is installed.
cmake_minimum_required(VERSION 3.20)
project(outside LANGUAGES CXX)

find_package(htcore 0.1 REQUIRED)

# Each installed header must compile alone.
get_target_property(folder htcore::htcore INTERFACE_INCLUDE_DIRECTORIES)
file(GLOB_RECURSE headers RELATIVE ${folder} ${folder}/htcore/*.hpp)
foreach(header IN LISTS headers)
  file(CONFIGURE OUTPUT ${header}.cpp CONTENT "#include <${header}>\n")
  list(APPEND includers ${PROJECT_BINARY_DIR}/${header}.cpp)
endforeach()

add_executable(compress compress.cpp ${includers})
target_link_libraries(compress PRIVATE htcore::htcore)

enable_testing()
add_test(NAME compress COMMAND compress)
