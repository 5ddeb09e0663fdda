cmake_minimum_required(VERSION 3.26)
project(cobeam LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB LIBRARY_SOURCES CONFIGURE_DEPENDS csrc/runtime/*.cpp csrc/solvers/*.cpp)
file(GLOB BINDING_SOURCES CONFIGURE_DEPENDS csrc/bindings/module.cpp csrc/bindings/kernels.cpp)
file(GLOB COMMON_SOURCES CONFIGURE_DEPENDS csrc/bindings/*.cpp)
list(REMOVE_ITEM COMMON_SOURCES ${BINDING_SOURCES})

# These bindings hold no vector code, so one build serves every instruction set.
add_library(common_bindings OBJECT ${COMMON_SOURCES})
set_target_properties(common_bindings PROPERTIES POSITION_INDEPENDENT_CODE ON)
target_include_directories(common_bindings PRIVATE csrc)
target_link_libraries(common_bindings PRIVATE pybind11::module)
target_compile_options(common_bindings PRIVATE -Wall -Wextra -O1)

# Each instruction set gets a module of its own: within one, the linker could merge an inline
# function built for AVX-512 into code that must run without it.
function(add_core name)
  pybind11_add_module(_${name} NO_EXTRAS ${LIBRARY_SOURCES} ${BINDING_SOURCES})
  target_include_directories(_${name} PRIVATE csrc)
  target_link_libraries(_${name} PRIVATE common_bindings Threads::Threads)
  target_compile_definitions(_${name} PRIVATE COBEAM_MODULE=_${name})
  # Never -ffast-math: a non-finite channel is found by the NaN that it leaves behind.
  target_compile_options(_${name} PRIVATE
    -Wall -Wextra -Wno-psabi -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  install(TARGETS _${name} DESTINATION cobeam/_core)
endfunction()

add_core(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  add_core(avx2 -mavx2 -mfma)
  add_core(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)
endif()

set(SLOT_CLOCK ${CMAKE_CURRENT_SOURCE_DIR}/python/cobeam/realtime/_slot_clock.pyx)
add_custom_command(
  OUTPUT _slot_clock.cpp
  COMMAND Python::Interpreter -m cython --cplus -3 --module-name cobeam.realtime._slot_clock
          ${SLOT_CLOCK} -o _slot_clock.cpp
  DEPENDS ${SLOT_CLOCK}
  VERBATIM)
python_add_library(_slot_clock MODULE WITH_SOABI ${CMAKE_CURRENT_BINARY_DIR}/_slot_clock.cpp)
target_include_directories(_slot_clock PRIVATE csrc)
install(TARGETS _slot_clock DESTINATION cobeam/realtime)
