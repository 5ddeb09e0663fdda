cmake_minimum_required(VERSION 3.26)
project(cobeam LANGUAGES CXX)

option(COBEAM_SANITIZERS "Also build the core under the sanitizers, for the tests" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

# The bindings hold no vector code, so one build serves every module. They are compiled as one unit,
# since pybind11's own headers take most of the time.
file(GLOB BINDING_SOURCES CONFIGURE_DEPENDS csrc/bindings/*.cpp)
add_library(bindings OBJECT ${BINDING_SOURCES})
set_target_properties(bindings PROPERTIES
  POSITION_INDEPENDENT_CODE ON UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_include_directories(bindings PRIVATE csrc)
target_link_libraries(bindings PRIVATE pybind11::module)
target_compile_options(bindings PRIVATE -Wall -Wextra -Wno-psabi -O1)

# Each instruction set gets a module of its own: within one, the linker could merge an inline
# function built for AVX-512 into code that must run without it. The bindings come last, so that it
# keeps the optimised copy of such a function.
file(GLOB LIBRARY_SOURCES CONFIGURE_DEPENDS csrc/runtime/*.cpp csrc/solvers/*.cpp)
function(add_core name)
  pybind11_add_module(_${name} NO_EXTRAS ${LIBRARY_SOURCES} $<TARGET_OBJECTS:bindings>)
  target_include_directories(_${name} PRIVATE csrc)
  target_link_libraries(_${name} PRIVATE Threads::Threads)
  target_precompile_headers(_${name} PRIVATE
    <algorithm> <atomic> <chrono> <complex> <functional> <memory> <numeric> <span> <thread> <vector>)
  # Never -ffast-math: a non-finite channel is found by the NaN that it leaves behind.
  target_compile_options(_${name} PRIVATE
    -Wall -Wextra -Wno-psabi -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  target_link_options(_${name} PRIVATE ${ARGN})
  install(TARGETS _${name} DESTINATION cobeam/_core)
endfunction()

add_core(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  add_core(avx2 -mavx2 -mfma)
  add_core(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)
endif()
if(COBEAM_SANITIZERS)
  add_core(address -Og -g1 -fsanitize=address,undefined -fno-sanitize-recover=all
           -D_GLIBCXX_ASSERTIONS)
  add_core(thread -Og -g1 -fsanitize=thread)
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
target_compile_options(_slot_clock PRIVATE -O1)
install(TARGETS _slot_clock DESTINATION cobeam/realtime)
