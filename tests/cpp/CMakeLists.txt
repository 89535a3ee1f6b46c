# Unit tests of the chunk codec's stages: one program, and a ctest case for each test_*.cpp.
file(GLOB files CONFIGURE_DEPENDS test_*.cpp)
add_executable(codec_tests EXCLUDE_FROM_ALL main.cpp ${files})
target_link_libraries(codec_tests PRIVATE htcore)
target_compile_options(codec_tests PRIVATE -O1) # they compile in half the time, and the loops are in htcore
foreach(file IN LISTS files)
  get_filename_component(name ${file} NAME)
  add_test(NAME ${name} COMMAND codec_tests ${name})
endforeach()
