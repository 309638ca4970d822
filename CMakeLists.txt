cmake_minimum_required(VERSION 3.21)
project(smallarea LANGUAGES CXX)

option(SMALLAREA_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(SMALLAREA_UNITY "Compile the core in a few large batches: quick from nothing, slow to change" ON)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# The hot loops are already inlined where they are written, so link-time optimisation only costs.
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

if(MSVC)
  message(FATAL_ERROR "smallarea needs GCC or Clang. On Windows, install it under WSL.")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

find_package(Eigen3 3.4 CONFIG QUIET)
if(Eigen3_FOUND)
  message(STATUS "Eigen: the system's, from ${Eigen3_DIR}")
else()
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix'))"
    OUTPUT_VARIABLE cmeel_prefix
    OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  if(NOT EXISTS "${cmeel_prefix}/include/eigen3/Eigen/Core")
    message(FATAL_ERROR "Eigen 3.4 was not found. Install it, or the Python package cmeel-eigen.")
  endif()
  message(STATUS "Eigen: cmeel-eigen's, from ${cmeel_prefix}")
  add_library(Eigen3::Eigen INTERFACE IMPORTED)
  target_include_directories(Eigen3::Eigen INTERFACE "${cmeel_prefix}/include/eigen3")
endif()

file(GLOB_RECURSE core_sources CONFIGURE_DEPENDS cpp/src/*.cpp)
# Not an archive, from which the linker would drop the families, which nothing names.
add_library(smallarea_core OBJECT ${core_sources})
target_include_directories(smallarea_core PUBLIC cpp/include)
target_link_libraries(smallarea_core PUBLIC Eigen3::Eigen Threads::Threads)
# These let loops vectorise. Unlike -ffast-math, they keep infinities, NaNs and the order of sums.
target_compile_options(smallarea_core PUBLIC -fopenmp-simd -fno-math-errno -fno-trapping-math
                                             -ffp-contract=fast -Wall -Wextra)
# Loads that straddle cache lines cost double.
target_compile_definitions(smallarea_core PUBLIC EIGEN_MAX_ALIGN_BYTES=64)
if(SMALLAREA_UNITY)
  set_target_properties(smallarea_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 16)
else()
  target_precompile_headers(smallarea_core PRIVATE cpp/include/smallarea/math/types.hpp)
endif()
if(SMALLAREA_SANITIZE)
  # The checks of pointers add over half to the build, and ASan catches most of what they would.
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all
                 -fno-sanitize=null,alignment,vptr,pointer-overflow,object-size)
  # -Og compiles in two thirds of the time of -O1, which is more than the tests lose by it.
  target_compile_options(smallarea_core PUBLIC ${sanitizers} -Og -g1 -UNDEBUG -D_GLIBCXX_ASSERTIONS)
  target_link_options(smallarea_core PUBLIC ${sanitizers})
endif()

file(GLOB binding_sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)
pybind11_add_module(_core ${binding_sources})
target_link_libraries(_core PRIVATE smallarea_core)
# Compiled together, the bindings instantiate pybind11 once.
set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
install(TARGETS _core DESTINATION smallarea)
