set(engine_sources native/tiles.cpp native/dense.cpp)

if(GOBOC_FUZZ)
  add_executable(fuzz_tiles native/fuzz_tiles.cpp ${engine_sources})
  target_link_options(fuzz_tiles PRIVATE -fsanitize=fuzzer)
else()
  add_library(goboc_accel SHARED ${engine_sources})
  # GCC would unroll the loops over a submatrix's 16 rows, which takes 20 seconds and gains nothing.
  target_compile_options(goboc_accel PRIVATE
    $<$<CXX_COMPILER_ID:GNU>:--param=max-completely-peel-times=8>)
  install(TARGETS goboc_accel LIBRARY DESTINATION goboc/backends/accel
          RUNTIME DESTINATION goboc/backends/accel)
endif()
