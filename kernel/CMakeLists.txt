# One library for each instruction set, from the same sources. Python chooses at run time.
cmake_minimum_required(VERSION 3.20)
project(qbox_kernel LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The kernel needs GCC or Clang, on Linux or macOS")
endif()

option(QBOX_SANITISE "Build with the address and undefined-behaviour sanitisers" OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

find_package(Threads REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

# The libraries carry a digest of their sources, which qbox_jax/base/kernel.py computes in the same way.
file(GLOB sources CONFIGURE_DEPENDS *.cpp *.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 "${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")
set_source_files_properties(entry.cpp PROPERTIES COMPILE_DEFINITIONS "QBOX_DIGEST=\"${digest}\"")

function(add_kernel name)
  add_library(${name} MODULE ${sources})
  set_target_properties(${name} PROPERTIES
    PREFIX "kernel_" SUFFIX ".so" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden)
  target_include_directories(${name} SYSTEM PRIVATE "${jaxlib}/include")
  target_link_libraries(${name} PRIVATE Threads::Threads)
  target_compile_options(${name} PRIVATE -Wall -Wextra -ffp-contract=fast ${ARGN})
  # Complex products need not recover infinities from NaN, which would cost a branch each.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range>)
  if(QBOX_SANITISE)
    target_compile_options(${name} PRIVATE
      -O0 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  elseif(NOT SKBUILD_STATE MATCHES "wheel")
    set_target_properties(${name} PROPERTIES
      LIBRARY_OUTPUT_DIRECTORY "${PROJECT_SOURCE_DIR}/../qbox_jax")
  endif()
  install(TARGETS ${name} DESTINATION qbox_jax)
endfunction()

add_kernel(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernel(avx2 -mavx2 -mfma -mbmi -mbmi2 -mpopcnt)
endif()
