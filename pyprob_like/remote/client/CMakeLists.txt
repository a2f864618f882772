# add_subdirectory(<this folder> pyprob_like), then link pyprob_like::client, or pyprob_like::fortran from Fortran.
cmake_minimum_required(VERSION 3.16)
project(pyprob_like_client LANGUAGES CXX)

find_path(ZMQ_INCLUDE_DIR zmq.h)
find_library(ZMQ_LIBRARY zmq)
find_path(FLATBUFFERS_INCLUDE_DIR flatbuffers/flatbuffers.h)
if(NOT ZMQ_INCLUDE_DIR OR NOT ZMQ_LIBRARY OR NOT FLATBUFFERS_INCLUDE_DIR)
  message(FATAL_ERROR "pyprob-like needs libzmq and FlatBuffers. On Debian: apt install libzmq3-dev libflatbuffers-dev")
endif()

add_library(pyprob_like_client src/pyprob_like.cpp)
add_library(pyprob_like::client ALIAS pyprob_like_client)
set_target_properties(pyprob_like_client PROPERTIES CXX_VISIBILITY_PRESET hidden SOVERSION 1)
target_compile_features(pyprob_like_client PUBLIC cxx_std_17)
target_include_directories(pyprob_like_client PUBLIC include PRIVATE ${ZMQ_INCLUDE_DIR} ${FLATBUFFERS_INCLUDE_DIR})
target_link_libraries(pyprob_like_client PRIVATE ${ZMQ_LIBRARY})
# With lazy binding, every forked execution would look up the same symbols again.
target_link_options(pyprob_like_client PUBLIC LINKER:-z,now)

if(CMAKE_Fortran_COMPILER_LOADED)
  add_library(pyprob_like_fortran STATIC include/pyprob_like.f90)
  add_library(pyprob_like::fortran ALIAS pyprob_like_fortran)
  set_target_properties(pyprob_like_fortran PROPERTIES Fortran_MODULE_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/modules)
  target_include_directories(pyprob_like_fortran PUBLIC ${CMAKE_CURRENT_BINARY_DIR}/modules)
  target_link_libraries(pyprob_like_fortran PUBLIC pyprob_like_client)
endif()
