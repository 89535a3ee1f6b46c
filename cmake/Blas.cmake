# HTRISE_BLAS, from the environment or as a CMake variable: "bundled" or "system".
if(NOT "$ENV{HTRISE_BLAS}" STREQUAL "")
  set(HTRISE_BLAS $ENV{HTRISE_BLAS})
elseif(NOT HTRISE_BLAS)
  set(HTRISE_BLAS bundled)
endif()

if(HTRISE_BLAS STREQUAL "system")
  set(BLA_SIZEOF_INTEGER 4)
  find_package(LAPACK REQUIRED)
  target_link_libraries(htcore PUBLIC LAPACK::LAPACK)
elseif(HTRISE_BLAS STREQUAL "bundled")
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c
            "import importlib.metadata as m; print(*(f.locate() for f in m.files('scipy-openblas32')), sep=';')"
    OUTPUT_VARIABLE files OUTPUT_STRIP_TRAILING_WHITESPACE RESULT_VARIABLE failed)
  if(failed)
    message(FATAL_ERROR "HTRISE_BLAS=bundled needs scipy-openblas32 at build time; or set HTRISE_BLAS=system")
  endif()
  # A name of our own, so that the loader never takes it for SciPy's copy.
  set(library libhtrise_openblas${CMAKE_SHARED_LIBRARY_SUFFIX})
  target_compile_definitions(htcore PRIVATE HTCORE_BUNDLED_BLAS="${library}")
  foreach(file IN LISTS files)
    if(file MATCHES "/libscipy_openblas[^/]*\\.(so|dylib)$")
      install(PROGRAMS ${file} DESTINATION htrise RENAME ${library})
    elseif(file MATCHES "/lib[^/]*\\.(so[.0-9]*|dylib)$")
      install(PROGRAMS ${file} DESTINATION htrise) # a Fortran runtime, on platforms where it needs one
    elseif(file MATCHES "/LICENSE[^/]*$")
      install(FILES ${file} DESTINATION htrise RENAME libhtrise_openblas.LICENSE.txt)
    endif()
  endforeach()
else()
  message(FATAL_ERROR "HTRISE_BLAS is '${HTRISE_BLAS}'; it must be 'bundled' or 'system'")
endif()
