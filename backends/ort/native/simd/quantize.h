// Rounds input rows to 8 bits. A range covers one block of one row, and zero is exact.
#pragma once

#include <cfloat>

#include "simd/common.h"

namespace goboc {
namespace {

// 254 steps leave room for rounding the zero point, so no code needs clamping.
constexpr float kStep = 1.0f / 254;

// Where sums are 16 bits, the 16 inputs of one may add up to this many steps. With half a step of
// rounding each, that is 511, and 511 * 64 fits.
constexpr float kStepsInShortSum = 503;

// How the rows of a block become codes: round(x * factor + offset).
struct Coding {
  float factor[kBandRows], offset[kBandRows];
};

// Floats of one sign order as their bits do, with infinity and NaN last, so neither gets lost.
template <class Isa>
inline void find_extremes(const float* x, float& lowest, float& highest) {
  auto low = Isa::splat_int(INT32_MIN), high = Isa::splat_int(0);
  for (int at = 0; at < kBlock; at += Isa::kLanes) {
    const auto bits = Isa::load_ints(x + at);
    low = Isa::max_unsigned(low, bits);
    high = Isa::max_signed(high, bits);
  }
  const int32_t depth = Isa::highest(Isa::add(low, Isa::splat_int(INT32_MIN)));
  const int32_t height = Isa::highest(high);
  std::memcpy(&lowest, &depth, sizeof lowest);
  std::memcpy(&highest, &height, sizeof highest);
  lowest = -lowest;
}

template <class Isa>
inline void choose_coding(int row, const float* x, float lowest, float highest, BlockRanges& ranges,
                          Coding& coding) {
  float scale = highest * kStep - lowest * kStep;
  if constexpr (Isa::kDotSaturates) {
    const float least = Isa::heaviest_lane(x, 1 / kStepsInShortSum);
    scale = least > scale ? least : scale;
  }
  const bool usable = scale >= FLT_MIN && scale <= FLT_MAX;
  const float factor = usable ? 1 / scale : 0;
  const int zero_point = (usable ? static_cast<int>(0.75f - lowest * factor) : 0) - Isa::kCodeBias;
  ranges.scale[row] = scale + (scale - scale);  // NaN unless the block is finite
  ranges.minus_zero[row] = -zero_point;
  coding.factor[row] = factor;
  coding.offset[row] = kRounder + static_cast<float>(zero_point);
}

template <class Isa>
inline void code_row(const float* x, float factor, float offset, uint8_t* codes) {
  for (int at = 0; at < kBlock; at += 4 * Isa::kLanes) {
    typename Isa::Floats rounded[4];
    for (int v = 0; v < 4; ++v) {
      rounded[v] =
          Isa::fma(Isa::load(x + at + v * Isa::kLanes), Isa::splat(factor), Isa::splat(offset));
    }
    Isa::store_ints(codes + at, Isa::low_bytes(rounded));
  }
}

// The steps are separate loops, so that the rows' long chains of latency overlap.
template <class Isa>
GOBOC_KERNEL void quantize(Matrix<const float> x, int rows, int length, uint8_t* codes,
                           BlockRanges& ranges, float* rounded) {
  alignas(64) float padded[kBandRows * kBlock];
  if (length < kBlock) {
    std::memset(padded, 0, rows * kBlock * sizeof(float));
    for (int row = 0; row < rows; ++row) {
      std::memcpy(padded + row * kBlock, x.data + row * x.stride, length * sizeof(float));
    }
    x = {padded, kBlock};
  }
  float lowest[kBandRows], highest[kBandRows];
  Coding coding;
  ranges = {};
  for (int row = 0; row < rows; ++row) {
    find_extremes<Isa>(x.data + row * x.stride, lowest[row], highest[row]);
  }
  for (int row = 0; row < rows; ++row) {
    choose_coding<Isa>(row, x.data + row * x.stride, lowest[row], highest[row], ranges, coding);
  }
  if (rounded) {
    using Code = std::conditional_t<Isa::kCodeBias == 0, uint8_t, int8_t>;
    alignas(64) uint8_t alone[kBlock];
    code_row<Isa>(x.data, coding.factor[0], coding.offset[0], alone);
    const float scale = ranges.scale[0];
    const int32_t minus_zero = ranges.minus_zero[0];
    for (int at = 0; at < kBlock; ++at) {
      rounded[at] = static_cast<float>(static_cast<Code>(alone[at]) + minus_zero) * scale;
    }
    std::memcpy(codes, alone, kBlock);
    return;
  }

  alignas(64) uint8_t by_row[kBandRows * kBlock];
  for (int row = 0; row < rows; ++row) {
    code_row<Isa>(x.data + row * x.stride, coding.factor[row], coding.offset[row],
                  by_row + row * kBlock);
  }
  std::memset(by_row + rows * kBlock, 0, (kBandRows - rows) * kBlock);
  for (int at = 0; at < kBlock; at += 64) {
    transpose<Isa, 16, 16>(by_row + at, kBlock / 4, codes + at * kBandRows, kBandRows);
  }
}

}  // namespace
}  // namespace goboc
