// AVX2 with FMA. It has no `dot`: avx_vnni.cpp adds one, and avx2_matmul.h does without.
#pragma once

#include "paths/x86.h"

namespace goboc {
namespace {

struct Avx2 : X86 {
  static constexpr int kLanes = 8, kTileRows = 4, kTileVectors = 2, kPackedRows = 2;
  static constexpr int kTableBits = 4;
  using Floats = __m256;
  using Ints = __m256i;
  using Table = __m256i;
  using X86::fma;

  template <class Combine>
  static float reduce(Floats a, Combine combine) {
    a = combine(a, _mm256_permute2f128_ps(a, a, 1));
    a = combine(a, _mm256_shuffle_ps(a, a, 0x4e));
    return _mm256_cvtss_f32(combine(a, _mm256_shuffle_ps(a, a, 0xb1)));
  }

  static Floats load(const float* from) { return _mm256_loadu_ps(from); }
  static void store(float* to, Floats a) { _mm256_storeu_ps(to, a); }
  static Floats splat(float a) { return _mm256_set1_ps(a); }
  static Floats add(Floats a, Floats b) { return _mm256_add_ps(a, b); }
  static Floats sub(Floats a, Floats b) { return _mm256_sub_ps(a, b); }
  static Floats mul(Floats a, Floats b) { return _mm256_mul_ps(a, b); }
  static Floats div(Floats a, Floats b) { return _mm256_div_ps(a, b); }
  static Floats sqrt(Floats a) { return _mm256_sqrt_ps(a); }
  static Floats fma(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
  static Floats min(Floats a, Floats b) { return _mm256_min_ps(a, b); }
  static Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
  static Floats abs(Floats a) { return _mm256_andnot_ps(splat(-0.0f), a); }
  static float sum(Floats a) {
    return reduce(a, [](Floats b, Floats c) { return add(b, c); });
  }
  static float highest(Floats a) { return reduce(a, max); }
  static void transpose(Floats* square) {
    Floats mixed[kLanes];
    for (int i = 0; i < kLanes; i += 4) {
      const Floats a = _mm256_unpacklo_ps(square[i], square[i + 1]);
      const Floats b = _mm256_unpackhi_ps(square[i], square[i + 1]);
      const Floats c = _mm256_unpacklo_ps(square[i + 2], square[i + 3]);
      const Floats d = _mm256_unpackhi_ps(square[i + 2], square[i + 3]);
      mixed[i] = _mm256_shuffle_ps(a, c, 0x44);
      mixed[i + 1] = _mm256_shuffle_ps(a, c, 0xee);
      mixed[i + 2] = _mm256_shuffle_ps(b, d, 0x44);
      mixed[i + 3] = _mm256_shuffle_ps(b, d, 0xee);
    }
    for (int i = 0; i < 4; ++i) {
      square[i] = _mm256_permute2f128_ps(mixed[i], mixed[i + 4], 0x20);
      square[i + 4] = _mm256_permute2f128_ps(mixed[i], mixed[i + 4], 0x31);
    }
  }
  static Floats low_byte_as_exponent(Floats a) {
    return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_castps_si256(a), 23));
  }
  static Ints low_halves(Floats a, Floats b) {
    const Ints high = _mm256_slli_epi32(_mm256_castps_si256(b), 16);
    return _mm256_blend_epi16(_mm256_castps_si256(a), high, 0xaa);
  }
  // Packing works within 128 bits, which leaves the quads transposed.
  static Ints in_order(Ints quads) {
    return _mm256_permutevar8x32_epi32(quads, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
  }
  static Ints low_bytes(const Floats* four) {
    const auto byte = [&](int v) { return keep(_mm256_castps_si256(four[v]), 0xff); };
    return in_order(_mm256_packus_epi16(_mm256_packs_epi32(byte(0), byte(1)),
                                        _mm256_packs_epi32(byte(2), byte(3))));
  }

  static Ints load_ints(const void* from) {
    return _mm256_loadu_si256(static_cast<const Ints*>(from));
  }
  static void store_ints(void* to, Ints a) { _mm256_storeu_si256(static_cast<Ints*>(to), a); }
  static Ints splat_int(int32_t a) { return _mm256_set1_epi32(a); }
  static Ints splat_byte(int a) { return _mm256_set1_epi8(static_cast<char>(a)); }
  static Ints splat_quad(const uint8_t* from) { return splat_int(read_quad(from)); }
  static Ints keep(Ints a, int32_t mask) { return _mm256_and_si256(a, splat_int(mask)); }
  static Ints add(Ints a, Ints b) { return _mm256_add_epi32(a, b); }
  static Ints max_signed(Ints a, Ints b) { return _mm256_max_epi32(a, b); }
  static Ints max_unsigned(Ints a, Ints b) { return _mm256_max_epu32(a, b); }
  static int32_t highest(Ints a) {
    a = max_signed(a, _mm256_permute2x128_si256(a, a, 1));
    a = max_signed(a, _mm256_shuffle_epi32(a, 0x4e));
    return _mm_cvtsi128_si32(_mm256_castsi256_si128(max_signed(a, _mm256_shuffle_epi32(a, 0xb1))));
  }
  static Floats to_floats(Ints a) { return _mm256_cvtepi32_ps(a); }
  static Ints byte_of(Ints a, int byte) {
    return keep(byte ? _mm256_srlv_epi32(a, splat_int(8 * byte)) : a, 0xff);
  }
  template <int Shift>
  static Ints shift_bytes(Ints a) {
    return _mm256_srli_epi16(a, Shift);
  }
  template <int Shift>
  static Ints splice_bytes(Ints low, Ints high) {
    const Ints from_low = splat_byte(0xff >> Shift);
    return _mm256_or_si256(_mm256_and_si256(from_low, shift_bytes<Shift>(low)),
                           _mm256_andnot_si256(from_low, _mm256_slli_epi16(high, 8 - Shift)));
  }

  static Table load_table(const int8_t* levels) {
    return _mm256_broadcastsi128_si256(load_16_bytes(levels));
  }
  static Ints look_up(Table table, Ints indexes) {
    return _mm256_shuffle_epi8(table, keep(indexes, 0x0f0f0f0f));
  }
  // The top bit chooses between two tables of half the size.
  template <int Bits>
  static Ints look_up_wide(const int8_t* levels, Ints indexes) {
    if constexpr (Bits == kTableBits) {
      return look_up(load_table(levels), indexes);
    } else {
      return _mm256_blendv_epi8(look_up_wide<Bits - 1>(levels, indexes),
                                look_up_wide<Bits - 1>(levels + (1 << (Bits - 1)), indexes),
                                _mm256_slli_epi16(indexes, 8 - Bits));
    }
  }
  template <int Bits>
  static Floats look_up_floats(const float* table, Ints indexes) {
    if constexpr (Bits <= 3) {
      return _mm256_permutevar8x32_ps(load(table), indexes);
    } else if constexpr (Bits <= 5) {
      return _mm256_blendv_ps(look_up_floats<Bits - 1>(table, indexes),
                              look_up_floats<Bits - 1>(table + (1 << (Bits - 1)), indexes),
                              _mm256_castsi256_ps(_mm256_slli_epi32(indexes, 32 - Bits)));
    } else {
      return _mm256_i32gather_ps(table, keep(indexes, kMaxCentroids - 1), sizeof(float));
    }
  }

  // Left to itself, GCC puts off a tile's additions and spills every product until then.
  static Ints now(Ints total) {
#if defined(__GNUC__)
    __asm__("" : "+x"(total));
#endif
    return total;
  }
  static Ints dot_pairs(Ints total, Ints a, Ints b) {
    return now(add(total, _mm256_madd_epi16(a, b)));
  }
  // Zeros in the high halves let a 16-bit multiply-add act as a product.
  static Ints load_sums(const int16_t* from) { return _mm256_cvtepu16_epi32(load_16_bytes(from)); }
  static Ints scale_sums(Ints sums, int32_t factor) {
    return _mm256_madd_epi16(sums, splat_int(factor));
  }
};

}  // namespace
}  // namespace goboc
