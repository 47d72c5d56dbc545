// AVX-512 and VNNI in AVX2 code, by SIMDe, so that any x86 machine can test those paths.
#pragma once

#include <immintrin.h>

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

// SIMDe 0.7 gives this alias the wrong arguments.
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16

// What SIMDe 0.7 lacks, lane by lane. Vectors are indexed as GCC and Clang allow.
namespace goboc::emulated {
namespace {

using Floats = float __attribute__((vector_size(64)));
using Ints = int __attribute__((vector_size(64)));
using Halves = unsigned short __attribute__((vector_size(32)));

// Halves the vector until one lane is left, as the compilers' own sequences do.
template <class Lanes, class Combine>
auto reduce(Lanes a, Combine combine) {
  for (int width = 8; width > 0; width /= 2) {
    for (int i = 0; i < width; ++i) a[i] = combine(a[i + width], a[i]);
  }
  return a[0];
}

inline constexpr auto kSum = [](auto a, auto b) { return a + b; };
inline constexpr auto kHigher = [](auto a, auto b) { return a > b ? a : b; };

// Two bits of `choice` name each run of four lanes: two runs from `a`, then two from `b`.
inline Floats shuffle_runs(Floats a, Floats b, int choice) {
  Floats result{};
  for (int i = 0; i < 16; ++i) result[i] = (i < 8 ? a : b)[(choice >> (i / 4 * 2) & 3) * 4 + i % 4];
  return result;
}

}  // namespace
}  // namespace goboc::emulated

#undef _mm512_cvtepi32_ps
#undef _mm512_cvtepu16_epi32
#undef _mm512_reduce_add_ps
#undef _mm512_reduce_max_epi32
#undef _mm512_reduce_max_ps
#undef _mm512_shuffle_f32x4
#define _mm512_cvtepi32_ps(a) __builtin_convertvector(emulated::Ints(a), emulated::Floats)
#define _mm512_cvtepu16_epi32(a) \
  __m512i(__builtin_convertvector(emulated::Halves(a), emulated::Ints))
#define _mm512_reduce_add_ps(a) emulated::reduce(a, emulated::kSum)
#define _mm512_reduce_max_epi32(a) emulated::reduce(emulated::Ints(a), emulated::kHigher)
#define _mm512_reduce_max_ps(a) emulated::reduce(a, emulated::kHigher)
#define _mm512_shuffle_f32x4 emulated::shuffle_runs
