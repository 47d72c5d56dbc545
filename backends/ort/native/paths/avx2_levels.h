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

// Calibrated weights. One bit of an index chooses between two tables, which the other four look up.
// Where it can, that is a bit which is the top of its byte already, as a blend takes it.
template <>
class RaisedLevels<5, false> {
 public:
  static constexpr int kTerms = 1;

  explicit RaisedLevels(const WeightView& weight) {
    const __m256i low = raised(weight.levels), high = raised(weight.levels + 16);
    by_bit_4_ = {low, high};
    // By the bits 0, 1, 3 and 4, in the order 3 4 0 1; by 1 to 4; and by 0 and 2 to 4, as 2 3 4 0.
    by_bit_2_ = split(low, high, 4, {0, 8, 16, 24, 1, 9, 17, 25, 2, 10, 18, 26, 3, 11, 19, 27});
    by_bit_0_ = split(low, high, 1, {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30});
    by_bit_1_ = split(low, high, 2, {0, 4, 8, 12, 16, 20, 24, 28, 1, 5, 9, 13, 17, 21, 25, 29});
  }

  template <class Take>
  void visit(const uint8_t* from, Take&& take) const {
    const auto plane = [&](int at) { return Avx2::load_ints(from + at * kPlaneBytes); };
    const __m256i a = plane(0), b = plane(1), c = plane(2), d = plane(3), e = plane(4);
    take(0, 0, by_bit_4_.at(nibble(a), _mm256_slli_epi16(a, 3)));
    take(1, 0, by_bit_2_.at(joined(Avx2::shift_bytes<3>(a), 0x0c, b, 0x03), a));
    take(2, 0, by_bit_4_.at(nibble(Avx2::shift_bytes<2>(b)), _mm256_add_epi8(b, b)));
    take(3, 0, by_bit_0_.at(nibble(c), b));
    take(4, 0, by_bit_4_.at(nibble(Avx2::shift_bytes<4>(c)), _mm256_slli_epi16(d, 7)));
    take(5, 0, by_bit_4_.at(nibble(Avx2::shift_bytes<1>(d)), _mm256_slli_epi16(d, 2)));
    take(6, 0, by_bit_1_.at(joined(Avx2::shift_bytes<3>(d), 0x08, e, 0x07), d));
    take(7, 0, by_bit_4_.at(nibble(Avx2::shift_bytes<3>(e)), e));
  }

 private:
  struct Tables {
    __m256i if_clear, if_set;

    __m256i at(__m256i nibbles, __m256i top_bits) const {
      return _mm256_blendv_epi8(_mm256_shuffle_epi8(if_clear, nibbles),
                                _mm256_shuffle_epi8(if_set, nibbles), top_bits);
    }
  };

  static __m256i raised(const int8_t* levels) {
    return _mm256_add_epi8(Avx2::load_table(levels), Avx2::splat_byte(kLevelOffset));
  }
  static __m256i nibble(__m256i a) { return Avx2::keep(a, 0x0f0f0f0f); }
  static __m256i joined(__m256i a, int of_a, __m256i b, int of_b) {
    return _mm256_or_si256(Avx2::keep(a, of_a * 0x01010101), Avx2::keep(b, of_b * 0x01010101));
  }
  // The levels of `indexes`, and of those plus `bit`.
  static Tables split(__m256i low, __m256i high, int bit, const int8_t (&indexes)[16]) {
    const auto levels = [&](__m256i at) {
      return Tables{low, high}.at(at, _mm256_slli_epi16(at, 3));
    };
    const __m256i clear = Avx2::load_table(indexes);
    return {levels(clear), levels(_mm256_add_epi8(clear, Avx2::splat_byte(bit)))};
  }

  Tables by_bit_4_, by_bit_2_, by_bit_0_, by_bit_1_;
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
