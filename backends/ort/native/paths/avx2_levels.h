// Decodes a weight's indexes to the unsigned bytes that avx2_matmul.h multiplies by.
#pragma once

#include "paths/avx2_quantize.h"
#include "simd/unpack.h"

namespace goboc {
namespace {

// Raised levels. Wide ones come as two terms, each in the range of the others.
template <int Bits, bool Wide>
struct RaisedLevels : Dictionary<Avx2, Bits> {
  static constexpr int kTerms = Wide ? 2 : 1;

  explicit RaisedLevels(const WeightView& weight) : Dictionary<Avx2, Bits>(weight) {
    if constexpr (!Wide) {
      this->low = _mm256_add_epi8(this->low, Avx2::splat_byte(kLevelOffset));
      this->high = _mm256_add_epi8(this->high, Avx2::splat_byte(kLevelOffset));
    }
  }

  // Calls `take(quad, term, levels)` for one vector of one group.
  template <class Take>
  void visit(const uint8_t* from, Take&& take) const {
    Planes<Avx2, Bits> planes;
    planes.load(from);
    unroll<kQuadsInGroup>([&](auto quad) {
      const __m256i levels = this->template look_up<decltype(quad)::value>(planes);
      if constexpr (Wide) {
        const __m256i raised = _mm256_add_epi8(levels, Avx2::splat_byte(2 * kLevelOffset));
        const __m256i half = _mm256_avg_epu8(raised, Avx2::splat_int(0));
        take(quad.value, 0, half);
        take(quad.value, 1, _mm256_sub_epi8(raised, half));
      } else if constexpr (Bits > Avx2::kTableBits) {  // These come from the weight's own table.
        take(quad.value, 0, _mm256_add_epi8(levels, Avx2::splat_byte(kLevelOffset)));
      } else {
        take(quad.value, 0, levels);
      }
    });
  }
};

// The usual bit width. Tables in other orders take an index's bits where they lie, which saves
// shifts.
template <>
class RaisedLevels<3, false> {
 public:
  static constexpr int kTerms = 1;

  explicit RaisedLevels(const WeightView& weight)
      : plain_(_mm256_add_epi8(Avx2::load_table(weight.levels), Avx2::splat_byte(kLevelOffset))),
        from_bit_1_(reordered({0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7})),
        quad_2_(reordered({0, 4, 0, 4, 1, 5, 1, 5, 2, 6, 2, 6, 3, 7, 3, 7})),
        quad_5_(reordered({0, 2, 4, 6, 0, 2, 4, 6, 1, 3, 5, 7, 1, 3, 5, 7})) {}

  template <class Take>
  void visit(const uint8_t* from, Take&& take) const {
    const __m256i a = Avx2::load_ints(from), b = Avx2::load_ints(from + kPlaneBytes),
                  c = Avx2::load_ints(from + 2 * kPlaneBytes);
    take(0, 0, Avx2::look_up(plain_, a));
    take(1, 0, Avx2::look_up(plain_, Avx2::shift_bytes<3>(a)));
    take(2, 0, straddling(quad_2_, Avx2::shift_bytes<4>(a), b));
    take(3, 0, Avx2::look_up(from_bit_1_, b));
    take(4, 0, Avx2::look_up(plain_, Avx2::shift_bytes<4>(b)));
    take(5, 0, straddling(quad_5_, Avx2::shift_bytes<4>(b), c));
    take(6, 0, Avx2::look_up(plain_, Avx2::shift_bytes<2>(c)));
    take(7, 0, Avx2::look_up(plain_, Avx2::shift_bytes<5>(c)));
  }

 private:
  __m256i reordered(const int8_t (&indexes)[16]) const {
    return _mm256_shuffle_epi8(plain_, Avx2::load_table(indexes));
  }

  // Looks up the top two bits of one plane, moved to bits 2 and 3, with the lowest two of the next.
  static __m256i straddling(__m256i table, __m256i top, __m256i next) {
    return _mm256_shuffle_epi8(
        table, _mm256_or_si256(Avx2::keep(top, 0x0c0c0c0c), Avx2::keep(next, 0x03030303)));
  }

  __m256i plain_, from_bit_1_, quad_2_, quad_5_;
};

// Calls `body(Constant<bits>, Constant<wide>)`.
template <class Body>
inline void with_levels_of(const WeightView& weight, Body&& body) {
  if (weight.wide) {
    with_constant<2, 7>(weight.bits, [&](auto bits) { body(bits, Constant<true>{}); });
  } else {
    with_constant<2, kMaxNarrowBits>(weight.bits,
                                     [&](auto bits) { body(bits, Constant<false>{}); });
  }
}

}  // namespace
}  // namespace goboc
