// What the x86 paths share.
#pragma once

// GCC before 13 warns of its own intrinsics' deliberately undefined vectors.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>

#include "simd/common.h"
#if defined(GOBOC_EMULATE_X86)
#include "testing/emulated_x86.h"
#endif

// total += a · b by one instruction. Through its intrinsics, GCC keeps two copies of each total,
// and moves and spills them in a tile's loop.
#if defined(__GNUC__) && !defined(__clang__) && !defined(GOBOC_EMULATE_X86)
#define GOBOC_ACCUMULATE(instruction, intrinsic, total, a, b) \
  __asm__(instruction " %2, %1, %0" : "+v"(total) : "v"(a), "v"(b))
#else
#define GOBOC_ACCUMULATE(instruction, intrinsic, total, a, b) total = intrinsic(total, a, b)
#endif

namespace goboc {
namespace {

struct X86 {
  static constexpr int kSignedShift = 0;

  static float fma(float a, float b, float c) {
    return _mm_cvtss_f32(_mm_fmadd_ss(_mm_set_ss(a), _mm_set_ss(b), _mm_set_ss(c)));
  }
  static int32_t read_quad(const uint8_t* from) {
    int32_t quad;
    std::memcpy(&quad, from, sizeof quad);
    return quad;
  }
  static __m128i load_16_bytes(const void* from) {
    return _mm_loadu_si128(static_cast<const __m128i*>(from));
  }
  static void prefetch(const void* array, Size offset) {
    const uintptr_t address = reinterpret_cast<uintptr_t>(array) + offset;
#if defined(__GNUC__) && !defined(__clang__)
    // GCC takes a function that only prefetches for one without effect, and drops calls of it.
    __asm__ volatile("prefetcht1 %a0" : : "p"(address));
#else
    _mm_prefetch(reinterpret_cast<const char*>(address), _MM_HINT_T1);
#endif
  }
};

}  // namespace
}  // namespace goboc
