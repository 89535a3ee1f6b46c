# The functions of htrise.h, and the HDF5 filter over them.
file(GLOB capi_sources CONFIGURE_DEPENDS src/htcore/capi/*.cpp)
add_library(htcore_capi OBJECT ${capi_sources})
target_include_directories(htcore_capi PRIVATE include)
target_compile_definitions(htcore_capi PRIVATE HTRISE_VERSION="${PROJECT_VERSION}")

# Makes a shared library hold the codec, and show only its C functions.
function(add_c_interface target)
  target_sources(${target} PRIVATE $<TARGET_OBJECTS:htcore_capi> ${codec_objects})
  target_include_directories(${target} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
  target_link_libraries(${target} PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
  if(NOT APPLE)
    # It calls its own functions, whatever other copy is loaded; and it stays loaded, as the pool's threads do.
    target_link_options(${target} PRIVATE LINKER:-Bsymbolic LINKER:-z,nodelete
                        LINKER:--version-script=${PROJECT_SOURCE_DIR}/cmake/exports.map)
  endif()
endfunction()

# It is whole in itself, so that it can be copied into any folder of plugins.
add_library(h5htrise MODULE plugins/hdf5/dataset.cpp plugins/hdf5/filter.cpp plugins/hdf5/host.cpp
                            plugins/hdf5/parameters.cpp)
add_c_interface(h5htrise)
