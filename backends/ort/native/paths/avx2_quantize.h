// Rounds input rows to signed bytes whose products can be added in 16 bits.
//
// A chain is the 16 inputs that meet in one 16-bit lane: the first or the last two of each quad in
// a group. Each has its own scale, a whole multiple of its block's scale.
#pragma once

#include <cfloat>

#include "paths/avx2.h"

namespace goboc {
namespace {

// Levels are raised by this, since a byte product takes one unsigned operand.
constexpr int kLevelOffset = 64;

// The sizes of a chain's quants add up to at most 511, after 16 half steps of rounding. So its
// product with levels within ±64 fits 16 bits.
constexpr float kLargestQuant = 127, kLargestChain = 503;

// About what a block's multiples add up to, which keeps its sum within 32 bits.
constexpr float kMultiplesInBlock = 16384;

// For each row of a band, an input is quant * multiple * scale. A pair is a group's two chains.
struct ChainScales {
  int16_t multiples[kGroupsInBlock][kBandRows][2];
  int16_t starts[kGroupsInBlock][kBandRows][2];  // takes kLevelOffset out of the sum again
  float scale[kBandRows];
};

// Combines the values of each chain of a block, given as [group][vector], into one lane.
template <class Combine>
inline __m256 by_chain(const __m256* values, Combine combine) {
  const auto group = [&](int g) {
    const __m256* four = values + 4 * g;
    return combine(combine(four[0], four[1]), combine(four[2], four[3]));
  };
  const auto two_groups = [&](int g) {
    const __m256 a = group(g), b = group(g + 1);
    return combine(_mm256_shuffle_ps(a, b, 0x88), _mm256_shuffle_ps(a, b, 0xdd));
  };
  const __m256 a = two_groups(0), b = two_groups(2);
  return combine(_mm256_permute2f128_ps(a, b, 0x20), _mm256_permute2f128_ps(a, b, 0x31));
}

// The least scale of each chain. A NaN among the values is kept.
inline __m256 least_scales(const float* x) {
  __m256 sizes[kBlock / Avx2::kLanes];
  unroll<kBlock / Avx2::kLanes>(
      [&](auto v) { sizes[v.value] = Avx2::abs(Avx2::load(x + v.value * Avx2::kLanes)); });
  const __m256 largest = by_chain(sizes, [](__m256 a, __m256 b) { return Avx2::max(a, b); });
  const __m256 total = by_chain(sizes, [](__m256 a, __m256 b) { return Avx2::add(a, b); });
  return Avx2::max(Avx2::mul(largest, Avx2::splat(1 / kLargestQuant)),
                   Avx2::mul(total, Avx2::splat(1 / kLargestChain)));
}

// Turns least scales into multiples and the factors that give quants, and returns the scale.
inline float choose_multiples(__m256 scales, __m256i& multiples, __m256& factors) {
  const float scale = Avx2::sum(scales) * (1 / kMultiplesInBlock);
  if (scale >= FLT_MIN && scale <= FLT_MAX) {
    const __m256 one = Avx2::splat(1), unit = Avx2::splat(scale);
    const __m256 whole = Avx2::max(_mm256_ceil_ps(Avx2::div(scales, unit)), one);
    multiples = _mm256_cvtps_epi32(whole);
    factors = Avx2::div(one, Avx2::mul(whole, unit));
  } else {
    multiples = Avx2::splat_int(0);
    factors = Avx2::splat(0);
  }
  return scale + (scale - scale);  // NaN unless the block is finite
}

// Writes a block's quants, and returns its row of `ChainScales::starts`.
inline __m128i quantize_chains(const float* x, __m256 factors, uint8_t* quants) {
  __m256i sums[kGroupsInBlock];
  unroll<kGroupsInBlock>([&](auto group) {
    constexpr int kFirst = 2 * group.value, kLast = kFirst + 1;
    const __m256 factor = _mm256_permutevar8x32_ps(
        factors, _mm256_setr_epi32(kFirst, kFirst, kLast, kLast, kFirst, kFirst, kLast, kLast));
    const auto rounded = [&](int v) {
      const float* from = x + group.value * kGroupColumns + v * Avx2::kLanes;
      return _mm256_cvtps_epi32(Avx2::mul(Avx2::load(from), factor));
    };
    const __m256i quads = _mm256_packs_epi16(_mm256_packs_epi32(rounded(0), rounded(1)),
                                             _mm256_packs_epi32(rounded(2), rounded(3)));
    Avx2::store_ints(quants + group.value * kGroupColumns, Avx2::in_order(quads));
    sums[group.value] = _mm256_maddubs_epi16(Avx2::splat_byte(kLevelOffset), quads);
  });
  // Both chains' sums move together, as one 32-bit element.
  const auto add = [](__m256i a, __m256i b) { return _mm256_add_epi16(a, b); };
  const __m256i a =
      add(_mm256_unpacklo_epi32(sums[0], sums[1]), _mm256_unpackhi_epi32(sums[0], sums[1]));
  const __m256i b =
      add(_mm256_unpacklo_epi32(sums[2], sums[3]), _mm256_unpackhi_epi32(sums[2], sums[3]));
  const __m256i halves = add(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
  return _mm_sub_epi16(_mm_sub_epi16(_mm_setzero_si128(), _mm256_castsi256_si128(halves)),
                       _mm256_extracti128_si256(halves, 1));
}

struct ChainActivations {
  using Scales = ChainScales;

  // One input of a vector of rows from `lane`. Each 32 bits of `quants` start with a row's quant.
  static __m256 values(__m256i quants, const ChainScales& scales, size_t input, int lane) {
    const __m256i quant = _mm256_maddubs_epi16(Avx2::splat_int(1), quants);
    const auto* multiples = &scales.multiples[input % kBlock / kGroupColumns][lane][input % 4 / 2];
    const __m256i units = _mm256_madd_epi16(quant, Avx2::load_ints(multiples));
    return Avx2::mul(Avx2::to_floats(units), Avx2::load(scales.scale + lane));
  }

  // The steps are separate loops, so that the rows' long chains of latency overlap.
  static void quantize(Matrix<const float> x, int rows, uint8_t* by_row, ChainScales& scales) {
    __m256 factors[kBandRows];
    __m256i multiples[kBandRows];
    alignas(32) __m128i pairs[kBandRows][2];
    for (int row = 0; row < rows; ++row) factors[row] = least_scales(x.data + row * x.stride);
    Avx2::store(scales.scale, Avx2::splat(0));
    Avx2::store(scales.scale + Avx2::kLanes, Avx2::splat(0));
    for (int row = 0; row < rows; ++row) {
      scales.scale[row] = choose_multiples(factors[row], multiples[row], factors[row]);
    }
    for (int row = 0; row < rows; ++row) {
      pairs[row][0] = _mm_packs_epi32(_mm256_castsi256_si128(multiples[row]),
                                      _mm256_extracti128_si256(multiples[row], 1));
      pairs[row][1] = quantize_chains(x.data + row * x.stride, factors[row], by_row + row * kBlock);
    }
    for (int row = rows; row < kBandRows; ++row) Avx2::store_ints(pairs[row], Avx2::splat_int(0));
    // `multiples` and `starts` are neighbours, so one transpose fills both.
    transpose<Avx2, kBandRows, 2 * kGroupsInBlock>(pairs, 2 * kGroupsInBlock, &scales, kBandRows);
  }

  // What the quants of a row alone stand for, as `values` gives it.
  static void dequantize(const uint8_t* quants, const ChainScales& scales, float* rounded) {
    for (int group = 0; group < kGroupsInBlock; ++group) {
      const int first = scales.multiples[group][0][0], last = scales.multiples[group][0][1];
      const __m256i multiples =
          _mm256_setr_epi32(first, first, last, last, first, first, last, last);
      for (int at = group * kGroupColumns; at < (group + 1) * kGroupColumns; at += Avx2::kLanes) {
        const auto* eight = reinterpret_cast<const __m128i*>(quants + at);
        const __m256i units =
            _mm256_madd_epi16(_mm256_cvtepi8_epi32(_mm_loadl_epi64(eight)), multiples);
        Avx2::store(rounded + at, Avx2::mul(Avx2::to_floats(units), Avx2::splat(scales.scale[0])));
      }
    }
  }
};

}  // namespace
}  // namespace goboc
