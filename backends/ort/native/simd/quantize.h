// Rounds input rows to 8 bits. A range covers one block of one row, and zero is exact.
#pragma once

#include <cfloat>

#include "simd/common.h"

namespace goboc {
namespace {

// 254 steps leave room for rounding the zero point, so no code needs clamping.
constexpr float kStep = 1.0f / 254;

// For each row of a band, an input is (code + minus_zero) * scale.
struct BlockRanges {
  float scale[kBandRows];
  int32_t minus_zero[kBandRows];
};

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
inline void choose_coding(int row, float lowest, float highest, BlockRanges& ranges,
                          Coding& coding) {
  const float scale = highest * kStep - lowest * kStep;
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

template <class Isa>
struct RangedInputs {
  using Ranges = BlockRanges;

  // One input of a vector of rows from `lane`. Each 32 bits of `codes` start with a row's code.
  static typename Isa::Floats values(typename Isa::Ints codes, const BlockRanges& ranges, size_t,
                                     int lane) {
    const auto steps = Isa::add(Isa::byte_of(codes, 0), Isa::load_ints(ranges.minus_zero + lane));
    return Isa::mul(Isa::to_floats(steps), Isa::load(ranges.scale + lane));
  }

  // The steps are separate loops, so that the rows' long chains of latency overlap.
  static void code(Matrix<const float> x, int rows, uint8_t* by_row, BlockRanges& ranges) {
    float lowest[kBandRows], highest[kBandRows];
    Coding coding;
    ranges = {};
    for (int row = 0; row < rows; ++row) {
      find_extremes<Isa>(x.data + row * x.stride, lowest[row], highest[row]);
    }
    for (int row = 0; row < rows; ++row) {
      choose_coding<Isa>(row, lowest[row], highest[row], ranges, coding);
    }
    for (int row = 0; row < rows; ++row) {
      code_row<Isa>(x.data + row * x.stride, coding.factor[row], coding.offset[row],
                    by_row + row * kBlock);
    }
  }

  // What the codes of a row alone stand for, as `values` gives it.
  static void decode(const uint8_t* codes, const BlockRanges& ranges, float* rounded) {
    using Code = std::conditional_t<Isa::kCodeBias == 0, uint8_t, int8_t>;
    const float scale = ranges.scale[0];
    const int32_t minus_zero = ranges.minus_zero[0];
    for (int at = 0; at < kBlock; ++at) {
      rounded[at] = static_cast<float>(static_cast<Code>(codes[at]) + minus_zero) * scale;
    }
  }
};

template <class Isa, class Inputs>
GOBOC_KERNEL void quantize(Matrix<const float> x, int rows, int length, uint8_t* codes,
                           void* ranges, float* rounded) {
  alignas(64) float padded[kBandRows * kBlock];
  if (length < kBlock) {
    std::memset(padded, 0, rows * kBlock * sizeof(float));
    for (int row = 0; row < rows; ++row) {
      std::memcpy(padded + row * kBlock, x.data + row * x.stride, length * sizeof(float));
    }
    x = {padded, kBlock};
  }
  alignas(64) uint8_t by_row[kBandRows * kBlock];
  auto& own = *static_cast<typename Inputs::Ranges*>(ranges);
  Inputs::code(x, rows, by_row, own);
  if (rounded) {
    Inputs::decode(by_row, own, rounded);
    std::memcpy(codes, by_row, kBlock);
    return;
  }
  std::memset(by_row + rows * kBlock, 0, (kBandRows - rows) * kBlock);
  for (int at = 0; at < kBlock; at += 64) {
    transpose<Isa, 16, 16>(by_row + at, kBlock / 4, codes + at * kBandRows, kBandRows);
  }
}

}  // namespace
}  // namespace goboc
