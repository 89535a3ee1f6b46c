# htrise._core, the licences of what it holds, and the HDF5 filter.
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

# Leaves the list empty if the package is not installed.
function(list_package_files package result)
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c
            "import importlib.metadata as m; print(*(f.locate() for f in m.files('${package}')), sep=';')"
    OUTPUT_VARIABLE files OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  set(${result} ${files} PARENT_SCOPE)
endfunction()

function(install_licence package name)
  list_package_files(${package} files)
  list(FILTER files INCLUDE REGEX "/LICENSE[^/]*$")
  if(files)
    list(GET files 0 file)
    install(FILES ${file} DESTINATION htrise/_licenses RENAME ${name}.txt)
  endif()
endfunction()

file(GLOB bindings CONFIGURE_DEPENDS src/htcore/bindings/*.cpp)
pybind11_add_module(_core NO_EXTRAS ${bindings})
target_link_libraries(_core PRIVATE htcore)
if(HTRISE_SANITIZE)
  target_compile_options(_core PRIVATE -O0) # halves the compile time, and the bindings have no hot loops
endif()
set_target_properties(_core PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
install(TARGETS _core LIBRARY DESTINATION htrise)
install_licence(pybind11 pybind11)

install(TARGETS h5htrise LIBRARY DESTINATION htrise/_hdf5_plugin)
