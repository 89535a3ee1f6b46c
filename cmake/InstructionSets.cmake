# Compiles the vector kernels once for each instruction set; kernels/isa.cpp picks one at run time.
function(add_instruction_set name vector_bytes registers)
  add_library(htcore_${name} OBJECT src/htcore/kernels/simd/unit.cpp src/htcore/legacy/simd/unit.cpp
                                    src/htcore/codec/simd/unit.cpp)
  target_compile_definitions(htcore_${name} PRIVATE HTCORE_TABLE=${name} HTCORE_LEGACY=${name}_legacy
                                                    HTCORE_CODEC=${name}_codec
                                                    HTCORE_VECTOR_BYTES=${vector_bytes}
                                                    HTCORE_VECTOR_REGISTERS=${registers})
  target_compile_options(htcore_${name} PRIVATE -fno-exceptions -fno-math-errno -Wno-psabi ${ARGN})
  # A call to memmove or memset costs more than the short loops that it would replace.
  target_compile_options(htcore_${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)
  set(codec_objects ${codec_objects} $<TARGET_OBJECTS:htcore_${name}> PARENT_SCOPE)
endfunction()

set(processor ${CMAKE_SYSTEM_PROCESSOR})
if(CMAKE_OSX_ARCHITECTURES)
  set(processor ${CMAKE_OSX_ARCHITECTURES})
endif()

add_instruction_set(baseline 16 16)
if(processor MATCHES "x86_64|AMD64|amd64")
  add_instruction_set(avx2 32 16 -mavx2 -mfma)
  add_instruction_set(avx512 64 32 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
  if(HTRISE_TEST_WIDE)
    add_instruction_set(avx2_wide 64 32 -mavx2 -mfma -O1)
    target_compile_definitions(htcore_codec PRIVATE HTCORE_TEST_WIDE)
  endif()
elseif(processor MATCHES "aarch64|arm64")
  add_instruction_set(neon 16 32)
endif()
