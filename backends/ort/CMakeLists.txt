include(CheckCXXCompilerFlag)

option(GOBOC_RUN_NODE "Build run_node, which tests the kernel without ONNX Runtime" OFF)
option(GOBOC_AVX_VNNI_AS_AVX512 "Encode the AVX-VNNI path so that an AVX-512 CPU can test it" OFF)
option(GOBOC_EMULATE_X86 "Emulate AVX-512 and VNNI with SIMDe, so that an AVX2 CPU can test them" OFF)

file(GLOB sources CONFIGURE_DEPENDS native/*.cpp native/ops/*.cpp)
add_library(goboc_kernel OBJECT)
target_include_directories(goboc_kernel PUBLIC native)

# Only a path's own file gets its instructions; the choice among them is made at run time.
function(add_path name msvc_flags)
  target_sources(goboc_kernel PRIVATE native/paths/${name}.cpp)
  set_source_files_properties(native/paths/${name}.cpp PROPERTIES
    COMPILE_OPTIONS "$<IF:$<CXX_COMPILER_ID:MSVC>,${msvc_flags},${ARGN}>")
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  set(avx2 -mavx2 -mfma)
  if(GOBOC_EMULATE_X86)
    target_compile_definitions(goboc_kernel PRIVATE GOBOC_EMULATE_X86)
    # This build checks values alone, so it needs little optimization.
    set(avx512 ${avx2} -O1 -Wno-psabi)
  else()
    set(avx512 ${avx2} -mavx512f -mavx512dq -mavx512bw -mavx512vl -mavx512vnni)
    set(vbmi -mavx512vbmi)
  endif()
  target_compile_definitions(goboc_kernel PRIVATE GOBOC_X86)
  add_path(avx2 /arch:AVX2 ${avx2})
  add_path(avx512_vnni /arch:AVX512 ${avx512})
  add_path(avx512_vbmi /arch:AVX512 ${avx512} ${vbmi})
  check_cxx_compiler_flag(-mavxvnni has_avx_vnni)
  if(GOBOC_AVX_VNNI_AS_AVX512 OR GOBOC_EMULATE_X86)
    target_compile_definitions(goboc_kernel PRIVATE GOBOC_AVX_VNNI_AS_AVX512)
    add_path(avx_vnni /arch:AVX512 ${avx512})
  elseif(has_avx_vnni OR MSVC)
    target_compile_definitions(goboc_kernel PRIVATE GOBOC_AVX_VNNI)
    add_path(avx_vnni /arch:AVX2 ${avx2} -mavxvnni)
  endif()
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$" AND (APPLE OR CMAKE_SYSTEM_NAME STREQUAL Linux))
  target_compile_definitions(goboc_kernel PRIVATE GOBOC_ARM)
  check_cxx_compiler_flag(-march=armv8.2-a+dotprod has_arm_architectures)
  if(has_arm_architectures)
    set(dotprod -march=armv8.2-a+dotprod)
  elseif(NOT APPLE)  # Zig names only CPUs, and its default for macOS has dot products already.
    set(dotprod -mcpu=generic+dotprod)
  endif()
  add_path(neon_dot "" ${dotprod})
endif()

# At -O3, unrolling the loops over its lanes takes minutes.
add_path(portable "" $<$<NOT:$<BOOL:${GOBOC_FUZZ}>>:-O2>)
# After the paths, which take longest, so that the build ends with every core busy.
target_sources(goboc_kernel PRIVATE ${sources})

add_library(goboc_ort SHARED native/host/library.cpp native/host/ort_host.cpp)
target_link_libraries(goboc_ort PRIVATE goboc_kernel ${CMAKE_DL_LIBS})
install(TARGETS goboc_ort LIBRARY DESTINATION goboc/backends/ort
                          RUNTIME DESTINATION goboc/backends/ort)

if(GOBOC_RUN_NODE)
  find_package(Threads REQUIRED)
  add_executable(run_node native/testing/run_node.cpp)
  target_link_libraries(run_node PRIVATE goboc_kernel Threads::Threads)
endif()
if(GOBOC_FUZZ)
  add_executable(fuzz_container native/testing/fuzz_container.cpp)
  target_link_libraries(fuzz_container PRIVATE goboc_kernel)
  target_link_options(fuzz_container PRIVATE -fsanitize=fuzzer)
endif()
