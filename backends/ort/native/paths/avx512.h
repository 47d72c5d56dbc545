// AVX-512 with VNNI, whose byte shuffle takes four index bits.
#pragma once

#include "paths/x86.h"

namespace goboc {
namespace {

struct Avx512 : X86 {
  static constexpr int kLanes = 16, kTileRows = 8, kTileVectors = 2, kPackedRows = 8;
  static constexpr int kTableBits = 4;
  using Floats = __m512;
  using Ints = __m512i;
  using Table = __m512i;
  using X86::fma;

  static Floats load(const float* from) { return _mm512_loadu_ps(from); }
  static void store(float* to, Floats a) { _mm512_storeu_ps(to, a); }
  static Floats splat(float a) { return _mm512_set1_ps(a); }
  static Floats add(Floats a, Floats b) { return _mm512_add_ps(a, b); }
  static Floats sub(Floats a, Floats b) { return _mm512_sub_ps(a, b); }
  static Floats mul(Floats a, Floats b) { return _mm512_mul_ps(a, b); }
  static Floats div(Floats a, Floats b) { return _mm512_div_ps(a, b); }
  static Floats sqrt(Floats a) { return _mm512_sqrt_ps(a); }
  static Floats fma(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
  static Floats min(Floats a, Floats b) { return _mm512_min_ps(a, b); }
  static Floats max(Floats a, Floats b) { return _mm512_max_ps(a, b); }
  static Floats abs(Floats a) { return _mm512_abs_ps(a); }
  static float sum(Floats a) { return _mm512_reduce_add_ps(a); }
  static float highest(Floats a) { return _mm512_reduce_max_ps(a); }
  static void transpose(Floats* square) {
    Floats mixed[kLanes];
    for (int i = 0; i < kLanes; i += 4) {
      const Floats a = _mm512_unpacklo_ps(square[i], square[i + 1]);
      const Floats b = _mm512_unpackhi_ps(square[i], square[i + 1]);
      const Floats c = _mm512_unpacklo_ps(square[i + 2], square[i + 3]);
      const Floats d = _mm512_unpackhi_ps(square[i + 2], square[i + 3]);
      mixed[i] = _mm512_shuffle_ps(a, c, 0x44);
      mixed[i + 1] = _mm512_shuffle_ps(a, c, 0xee);
      mixed[i + 2] = _mm512_shuffle_ps(b, d, 0x44);
      mixed[i + 3] = _mm512_shuffle_ps(b, d, 0xee);
    }
    for (int i = 0; i < 4; ++i) {
      const Floats a = _mm512_shuffle_f32x4(mixed[i], mixed[i + 4], 0x88);
      const Floats b = _mm512_shuffle_f32x4(mixed[i], mixed[i + 4], 0xdd);
      const Floats c = _mm512_shuffle_f32x4(mixed[i + 8], mixed[i + 12], 0x88);
      const Floats d = _mm512_shuffle_f32x4(mixed[i + 8], mixed[i + 12], 0xdd);
      square[i] = _mm512_shuffle_f32x4(a, c, 0x88);
      square[i + 4] = _mm512_shuffle_f32x4(b, d, 0x88);
      square[i + 8] = _mm512_shuffle_f32x4(a, c, 0xdd);
      square[i + 12] = _mm512_shuffle_f32x4(b, d, 0xdd);
    }
  }
  static Floats low_byte_as_exponent(Floats a) {
    return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_castps_si512(a), 23));
  }
  static Ints low_halves(Floats a, Floats b) {
    const Ints high = _mm512_slli_epi32(_mm512_castps_si512(b), 16);
    return _mm512_mask_blend_epi16(0xaaaaaaaa, _mm512_castps_si512(a), high);
  }
  // Packing works within 128 bits, which leaves the quads transposed.
  static Ints low_bytes(const Floats* four) {
    const auto byte = [&](int v) {
      return _mm512_and_si512(_mm512_castps_si512(four[v]), splat_int(0xff));
    };
    const Ints quads = _mm512_packus_epi16(_mm512_packs_epi32(byte(0), byte(1)),
                                           _mm512_packs_epi32(byte(2), byte(3)));
    return _mm512_permutexvar_epi32(
        _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15), quads);
  }

  static Ints load_ints(const void* from) { return _mm512_loadu_si512(from); }
  static void store_ints(void* to, Ints a) { _mm512_storeu_si512(to, a); }
  static Ints splat_int(int32_t a) { return _mm512_set1_epi32(a); }
  static Ints splat_byte(int a) { return _mm512_set1_epi8(static_cast<char>(a)); }
  static Ints splat_quad(const uint8_t* from) { return splat_int(read_quad(from)); }
  static Ints add(Ints a, Ints b) { return _mm512_add_epi32(a, b); }
  static Ints max_signed(Ints a, Ints b) { return _mm512_max_epi32(a, b); }
  static Ints max_unsigned(Ints a, Ints b) { return _mm512_max_epu32(a, b); }
  static int32_t highest(Ints a) { return _mm512_reduce_max_epi32(a); }
  static Floats to_floats(Ints a) { return _mm512_cvtepi32_ps(a); }
  static Ints byte_of(Ints a, int byte) {
    return _mm512_and_si512(byte ? _mm512_srlv_epi32(a, splat_int(8 * byte)) : a, splat_int(0xff));
  }
  template <int Shift>
  static Ints shift_bytes(Ints a) {
    return _mm512_srli_epi16(a, Shift);
  }
  template <int Shift>
  static Ints splice_bytes(Ints low, Ints high) {
    constexpr int kFirstWhereThird = 0xe4;
    return _mm512_ternarylogic_epi32(shift_bytes<Shift>(low), _mm512_slli_epi16(high, 8 - Shift),
                                     splat_byte(0xff >> Shift), kFirstWhereThird);
  }

  static Table load_table(const int8_t* levels) {
    return _mm512_broadcast_i32x4(load_16_bytes(levels));
  }
  static Ints look_up(Table table, Ints indexes) {
    return _mm512_shuffle_epi8(table, _mm512_and_si512(indexes, splat_byte(15)));
  }
  // The top bit chooses between two tables of half the size.
  template <int Bits>
  static Ints look_up_wide(const int8_t* levels, Ints indexes) {
    if constexpr (Bits == kTableBits) {
      return look_up(load_table(levels), indexes);
    } else {
      constexpr int kHalf = 1 << (Bits - 1);
      return _mm512_mask_blend_epi8(_mm512_test_epi8_mask(indexes, splat_byte(kHalf)),
                                    look_up_wide<Bits - 1>(levels, indexes),
                                    look_up_wide<Bits - 1>(levels + kHalf, indexes));
    }
  }
  template <int Bits>
  static Floats look_up_floats(const float* table, Ints indexes) {
    if constexpr (Bits <= 5) {
      return _mm512_permutex2var_ps(load(table), indexes, load(table + kLanes));
    } else {
      constexpr int kHalf = 1 << (Bits - 1);
      return _mm512_mask_blend_ps(_mm512_test_epi32_mask(indexes, splat_int(kHalf)),
                                  look_up_floats<Bits - 1>(table, indexes),
                                  look_up_floats<Bits - 1>(table + kHalf, indexes));
    }
  }

  static Ints dot(Ints total, Ints quants, Ints levels) {
    GOBOC_ACCUMULATE("vpdpbusd", _mm512_dpbusd_epi32, total, quants, levels);
    return total;
  }
  static Ints dot_pairs(Ints total, Ints a, Ints b) {
    GOBOC_ACCUMULATE("vpdpwssd", _mm512_dpwssd_epi32, total, a, b);
    return total;
  }
  // Zeros in the high halves let a 16-bit multiply-add act as a product.
  static Ints load_sums(const int16_t* from) {
    return _mm512_cvtepu16_epi32(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from)));
  }
  static Ints scale_sums(Ints sums, int32_t factor) {
    return _mm512_madd_epi16(sums, splat_int(factor));
  }
};

}  // namespace
}  // namespace goboc
