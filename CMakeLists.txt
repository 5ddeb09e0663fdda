cmake_minimum_required(VERSION 3.26)
project(cobeam LANGUAGES CXX)

option(COBEAM_TEST_BUILDS "Also build the core under the sanitizers, and with 16 lanes" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

# Only code that gains from an instruction set is built for it. The lane kernels are built for each.
# The sweep around them and dense algebra, both in double precision, gain nothing beyond AVX2. All
# the rest is built once.
file(GLOB TRACKING_SOURCES RELATIVE ${PROJECT_SOURCE_DIR} CONFIGURE_DEPENDS csrc/tracking/*.cpp)
set(LANE_SOURCES
  csrc/beamforming/former/beam_former.cpp csrc/kernels/interleaved.cpp csrc/probes/probes.cpp
  csrc/fronthaul/control_plane.cpp csrc/fronthaul/rounder.cpp
  csrc/scheduling/user_selector.cpp
  ${TRACKING_SOURCES})
set(SWEEP_SOURCES
  csrc/beamforming/methods/power_allocation.cpp csrc/beamforming/methods/pricing.cpp csrc/beamforming/receivers.cpp
  csrc/beamforming/sweep/sweep_forming.cpp csrc/beamforming/sweep/sweep_output.cpp
  csrc/beamforming/sweep/sweep_scorer.cpp)
set(DENSE_SOURCES
  csrc/activation/power_node.cpp csrc/beamforming/methods/block_ascent.cpp csrc/model/sinr_evaluator.cpp
  csrc/routing/flow_admm.cpp csrc/swipt/multicast_access.cpp csrc/swipt/multicast_lagrangian.cpp
  csrc/underlay/underlay_node.cpp)
file(GLOB BINDING_SOURCES RELATIVE ${PROJECT_SOURCE_DIR} CONFIGURE_DEPENDS csrc/bindings/*.cpp)
file(GLOB_RECURSE PLAIN_SOURCES RELATIVE ${PROJECT_SOURCE_DIR} CONFIGURE_DEPENDS csrc/*.cpp)
list(REMOVE_ITEM PLAIN_SOURCES ${LANE_SOURCES} ${DENSE_SOURCES} ${SWEEP_SOURCES} ${BINDING_SOURCES})

# Compiles sources as one unit, since reading the standard headers takes longer than most files.
function(add_unit name sources)
  add_library(${name} OBJECT ${sources})
  set_target_properties(${name} PROPERTIES
    POSITION_INDEPENDENT_CODE ON UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${name} PRIVATE csrc)
  # Never -ffast-math: a non-finite channel is found by the NaN that it leaves behind.
  target_compile_options(${name} PRIVATE
    -Wall -Wextra -Wno-psabi -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
endfunction()

# Each instruction set gets a module of its own: within one, the linker could merge an inline
# function built for AVX-512 into code that must run without it. List the widest objects first, so
# that it keeps their copy of such a function.
function(add_core name)
  list(TRANSFORM ARGN REPLACE "(.+)" "$<TARGET_OBJECTS:\\1>" OUTPUT_VARIABLE objects)
  pybind11_add_module(_${name} NO_EXTRAS ${objects} $<TARGET_OBJECTS:bindings>)
  set_target_properties(_${name} PROPERTIES LINKER_LANGUAGE CXX)
  target_link_libraries(_${name} PRIVATE Threads::Threads)
  install(TARGETS _${name} DESTINATION cobeam/_core)
endfunction()

add_unit(bindings "${BINDING_SOURCES}" -O1)
target_link_libraries(bindings PRIVATE pybind11::module)
add_unit(plain "${PLAIN_SOURCES}" -O2)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  set(AVX2 -mavx2 -mfma)
  set(AVX512 ${AVX2} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512 -mtune=skylake-avx512)
  add_unit(lanes_avx512 "${LANE_SOURCES}" ${AVX512})
  add_unit(lanes_avx2 "${LANE_SOURCES}" ${AVX2})
  add_unit(sweep_avx2 "${SWEEP_SOURCES}" ${AVX2})
  add_unit(dense_avx2 "${DENSE_SOURCES}" ${AVX2})
  add_core(avx512 lanes_avx512 sweep_avx2 dense_avx2 plain)
  add_core(avx2 lanes_avx2 sweep_avx2 dense_avx2 plain)
  # Here the portable build is only for processors from before 2013, so it is built for less time.
  set(FALLBACK -O1)
endif()

add_unit(lanes_portable "${LANE_SOURCES}")
add_unit(double_portable "${SWEEP_SOURCES};${DENSE_SOURCES}" ${FALLBACK})
add_core(portable lanes_portable double_portable plain)

function(add_sanitized_core name)
  add_unit(lanes_${name} "${LANE_SOURCES}" -Og -g1 -march=native ${ARGN})
  add_unit(rest_${name} "${SWEEP_SOURCES};${DENSE_SOURCES};${PLAIN_SOURCES}" -Og -g1 ${ARGN})
  add_core(${name} lanes_${name} rest_${name})
  target_link_options(_${name} PRIVATE ${ARGN})
endfunction()

if(COBEAM_TEST_BUILDS)
  # The 16 lanes of AVX-512 in instructions that any processor has.
  add_unit(lanes_lanes16 "${LANE_SOURCES}" -O1 -DCOBEAM_VECTOR_BYTES=64)
  add_core(lanes16 lanes_lanes16 double_portable plain)
  add_sanitized_core(address -fsanitize=address,undefined -fno-sanitize-recover=all
                     -D_GLIBCXX_ASSERTIONS)
  add_sanitized_core(thread -fsanitize=thread)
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
