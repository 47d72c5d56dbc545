// 64-bit ARM with the dot-product extension, whose inputs are both signed.
#include <arm_neon.h>
#include <math.h>

#include "simd/routines.h"

namespace goboc {
namespace {

struct NeonDot {
  static constexpr int kLanes = 4, kTileRows = 4, kTileVectors = 4, kPackedRows = 2;
  static constexpr int kTableBits = 4, kSignedShift = 128;
  using Floats = float32x4_t;
  using Ints = int32x4_t;
  using Table = uint8x16_t;

  static uint8x16_t bytes(Ints a) { return vreinterpretq_u8_s32(a); }
  static Ints ints(uint8x16_t a) { return vreinterpretq_s32_u8(a); }

  // Through bytes, since `transpose_16` moves quads of quants as floats.
  static Floats load(const float* from) { return vreinterpretq_f32_s32(load_ints(from)); }
  static void store(float* to, Floats a) { store_ints(to, vreinterpretq_s32_f32(a)); }
  static Floats splat(float a) { return vdupq_n_f32(a); }
  static Floats add(Floats a, Floats b) { return vaddq_f32(a, b); }
  static Floats sub(Floats a, Floats b) { return vsubq_f32(a, b); }
  static Floats mul(Floats a, Floats b) { return vmulq_f32(a, b); }
  static Floats div(Floats a, Floats b) { return vdivq_f32(a, b); }
  static Floats sqrt(Floats a) { return vsqrtq_f32(a); }
  static Floats fma(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
  static float fma(float a, float b, float c) { return fmaf(a, b, c); }
  static Floats min(Floats a, Floats b) { return vminq_f32(a, b); }
  static Floats max(Floats a, Floats b) { return vmaxq_f32(a, b); }
  static Floats abs(Floats a) { return vabsq_f32(a); }
  static float sum(Floats a) { return vaddvq_f32(a); }
  static float highest(Floats a) { return vmaxvq_f32(a); }
  static void transpose(Floats* square) {
    const float32x4x2_t even = vzipq_f32(square[0], square[2]);
    const float32x4x2_t odd = vzipq_f32(square[1], square[3]);
    for (int half = 0; half < 2; ++half) {
      square[2 * half] = vzip1q_f32(even.val[half], odd.val[half]);
      square[2 * half + 1] = vzip2q_f32(even.val[half], odd.val[half]);
    }
  }
  static Floats low_byte_as_exponent(Floats a) {
    return vreinterpretq_f32_s32(vshlq_n_s32(vreinterpretq_s32_f32(a), 23));
  }
  static Ints low_halves(Floats a, Floats b) {
    return vsliq_n_s32(vreinterpretq_s32_f32(a), vreinterpretq_s32_f32(b), 16);
  }
  static Ints low_bytes(const Floats* four) {
    const auto even = [&](int v) {
      return vuzp1q_u8(vreinterpretq_u8_f32(four[v]), vreinterpretq_u8_f32(four[v + 1]));
    };
    return ints(vuzp1q_u8(even(0), even(2)));
  }

  static Ints load_ints(const void* from) {
    return ints(vld1q_u8(static_cast<const uint8_t*>(from)));
  }
  static void store_ints(void* to, Ints a) { vst1q_u8(static_cast<uint8_t*>(to), bytes(a)); }
  static Ints splat_int(int32_t a) { return vdupq_n_s32(a); }
  static Ints splat_quad(const uint8_t* from) {
    int32_t quad;
    std::memcpy(&quad, from, sizeof quad);
    return splat_int(quad);
  }
  static Ints add(Ints a, Ints b) { return vaddq_s32(a, b); }
  static Ints max_signed(Ints a, Ints b) { return vmaxq_s32(a, b); }
  static Ints max_unsigned(Ints a, Ints b) {
    return vreinterpretq_s32_u32(vmaxq_u32(vreinterpretq_u32_s32(a), vreinterpretq_u32_s32(b)));
  }
  static int32_t highest(Ints a) { return vmaxvq_s32(a); }
  static Floats to_floats(Ints a) { return vcvtq_f32_s32(a); }
  static Ints byte_of(Ints a, int byte) {
    return vshrq_n_s32(vshlq_s32(a, splat_int(24 - 8 * byte)), 24);
  }
  template <int Shift>
  static Ints shift_bytes(Ints a) {
    return ints(vshrq_n_u8(bytes(a), Shift));
  }
  template <int Shift>
  static Ints splice_bytes(Ints low, Ints high) {
    return ints(vsliq_n_u8(vshrq_n_u8(bytes(low), Shift), bytes(high), 8 - Shift));
  }

  static Table load_table(const int8_t* levels) { return bytes(load_ints(levels)); }
  static Ints look_up(Table table, Ints indexes) {
    return ints(vqtbl1q_u8(table, vandq_u8(bytes(indexes), vdupq_n_u8(15))));
  }
  template <int Bits>
  static Ints look_up_wide(const int8_t* levels, Ints indexes) {
    const auto* table = reinterpret_cast<const uint8_t*>(levels);
    const uint8x16_t clean = vandq_u8(bytes(indexes), vdupq_n_u8((1 << Bits) - 1));
    const uint8x16_t low = vqtbl4q_u8(vld1q_u8_x4(table), clean);
    if constexpr (Bits <= 6) return ints(low);
    return ints(vqtbx4q_u8(low, vld1q_u8_x4(table + 64), vsubq_u8(clean, vdupq_n_u8(64))));
  }
  template <int Bits>
  static Floats look_up_floats(const float* table, Ints indexes) {
    const Ints clean = vandq_s32(indexes, splat_int((1 << Bits) - 1));
    if constexpr (Bits <= 4) {
      const Ints places = vmlaq_n_s32(splat_int(0x03020100), clean, 0x04040404);
      const uint8x16x4_t sixteen = vld1q_u8_x4(reinterpret_cast<const uint8_t*>(table));
      return vreinterpretq_f32_u8(vqtbl4q_u8(sixteen, bytes(places)));
    } else {
      const float values[] = {table[vgetq_lane_s32(clean, 0)], table[vgetq_lane_s32(clean, 1)],
                              table[vgetq_lane_s32(clean, 2)], table[vgetq_lane_s32(clean, 3)]};
      return load(values);
    }
  }

  static Ints dot(Ints total, Ints quants, Ints levels) {
    return vdotq_s32(total, vreinterpretq_s8_s32(quants), vreinterpretq_s8_s32(levels));
  }
  static Ints dot_pairs(Ints total, Ints a, Ints b) {
    total = vmlal_laneq_s16(total, vmovn_s32(b), vreinterpretq_s16_s32(a), 0);
    return vmlal_laneq_s16(total, vshrn_n_s32(b, 16), vreinterpretq_s16_s32(a), 1);
  }
  static Ints load_sums(const int16_t* from) { return vmovl_s16(vld1_s16(from)); }
  static Ints scale_sums(Ints sums, int32_t factor) { return vmulq_n_s32(sums, factor); }
  // Left to the hardware's own prefetcher.
  static void prefetch(const void*, Size) {}
};

}  // namespace

extern const CpuPath kNeonDot = routines<NeonDot>();

}  // namespace goboc
