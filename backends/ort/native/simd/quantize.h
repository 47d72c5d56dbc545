// Rounds input rows to 8 bits. A scale covers one block of one row, and zero is exact.
#pragma once

#include <math.h>

#include <cfloat>

#include "simd/common.h"

namespace goboc {
namespace {

// 254 steps leave room for rounding the zero point, so no quant needs clamping.
constexpr float kScaleOfRange = 1.0f / 254;

// For each row of a band, an input is (quant + minus_zero_point) * scale.
struct BlockScales {
  float scale[kBandRows];
  int32_t minus_zero_point[kBandRows];
};

// How the rows of a block become quants: round(x * factor + offset).
struct Rounding {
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
inline void choose_scale(int row, float lowest, float highest, BlockScales& scales,
                         Rounding& rounding) {
  const float scale = highest * kScaleOfRange - lowest * kScaleOfRange;
  const bool usable = scale >= FLT_MIN && scale <= FLT_MAX;
  const float factor = usable ? 1 / scale : 0;
  const int zero_point =
      (usable ? static_cast<int>(0.75f - lowest * factor) : 0) - Isa::kSignedShift;
  scales.scale[row] = scale + (scale - scale);  // NaN unless the block is finite
  scales.minus_zero_point[row] = -zero_point;
  rounding.factor[row] = factor;
  rounding.offset[row] = kRounder + static_cast<float>(zero_point);
}

template <class Isa>
inline void quantize_row(const float* x, float factor, float offset, uint8_t* quants) {
  for (int at = 0; at < kBlock; at += 4 * Isa::kLanes) {
    typename Isa::Floats rounded[4];
    for (int v = 0; v < 4; ++v) {
      rounded[v] =
          Isa::fma(Isa::load(x + at + v * Isa::kLanes), Isa::splat(factor), Isa::splat(offset));
    }
    Isa::store_ints(quants + at, Isa::low_bytes(rounded));
  }
}

template <class Isa>
struct BlockActivations {
  using Scales = BlockScales;

  // One input of a vector of rows from `lane`. Each 32 bits of `quants` start with a row's quant.
  static typename Isa::Floats values(typename Isa::Ints quants, const BlockScales& scales, size_t,
                                     int lane) {
    const auto centred =
        Isa::add(Isa::byte_of(quants, 0), Isa::load_ints(scales.minus_zero_point + lane));
    return Isa::mul(Isa::to_floats(centred), Isa::load(scales.scale + lane));
  }

  // The steps are separate loops, so that the rows' long chains of latency overlap.
  static void quantize(Matrix<const float> x, int rows, uint8_t* by_row, BlockScales& scales) {
    float lowest[kBandRows], highest[kBandRows];
    Rounding rounding;
    scales = {};
    for (int row = 0; row < rows; ++row) {
      find_extremes<Isa>(x.data + row * x.stride, lowest[row], highest[row]);
    }
    for (int row = 0; row < rows; ++row) {
      choose_scale<Isa>(row, lowest[row], highest[row], scales, rounding);
    }
    for (int row = 0; row < rows; ++row) {
      quantize_row<Isa>(x.data + row * x.stride, rounding.factor[row], rounding.offset[row],
                        by_row + row * kBlock);
    }
  }

  // What the quants of a row alone stand for, as `values` gives it.
  static void dequantize(const uint8_t* quants, const BlockScales& scales, float* rounded) {
    using Quant = std::conditional_t<Isa::kSignedShift == 0, uint8_t, int8_t>;
    const float scale = scales.scale[0];
    const int32_t minus_zero_point = scales.minus_zero_point[0];
    for (int at = 0; at < kBlock; ++at) {
      rounded[at] = static_cast<float>(static_cast<Quant>(quants[at]) + minus_zero_point) * scale;
    }
  }
};

// The size above which the inputs of a block are outliers, or 0 if it has none.
template <class Isa>
inline float outlier_threshold(const float* x) {
  constexpr int kMost = ActivationOutliers::kMostInRow;
  constexpr float kShare = 1 / ActivationOutliers::kLeastRatio;
  auto even = Isa::splat(0), odd = even;
  for (int at = 0; at < kBlock; at += 2 * Isa::kLanes) {
    even = Isa::max(Isa::abs(Isa::load(x + at)), even);
    odd = Isa::max(Isa::abs(Isa::load(x + at + Isa::kLanes)), odd);
  }
  const float largest = Isa::highest(Isa::max(even, odd)), threshold = largest * kShare;
  // Most blocks have large values in more lanes than outliers could fill.
  const float most = largest * (kMost + (2 * Isa::kLanes - kMost) * kShare);
  if (!(Isa::sum(Isa::add(even, odd)) <= most && most <= FLT_MAX)) return 0;
  int above = 0, zeros = 0;
  for (int at = 0; at < kBlock; ++at) {
    above += fabsf(x[at]) > threshold;
    zeros += x[at] == 0;
  }
  // Zeros are exact at any scale, so a sparse block, as after ReLU, has little to gain.
  return above <= kMost && zeros <= kBlock * 3 / 4 ? threshold : 0;
}

template <class Isa, class Activations>
GOBOC_KERNEL void quantize(Matrix<const float> x, int rows, int length, uint8_t* quants,
                           void* scales, float* rounded, ActivationOutliers& outliers) {
  alignas(64) float copy[kBandRows * kBlock];
  const auto use_copy = [&] {
    if (length < kBlock) std::memset(copy, 0, rows * kBlock * sizeof(float));
    for (int row = 0; row < rows; ++row) {
      std::memcpy(copy + row * kBlock, x.data + row * x.stride, length * sizeof(float));
    }
    x = {copy, kBlock};
  };
  if (length < kBlock) use_copy();
  outliers.count = 0;
  for (int row = 0; row < rows; ++row) {
    const float threshold = outlier_threshold<Isa>(x.data + row * x.stride);
    if (!(threshold > 0)) continue;
    if (x.data != copy) use_copy();
    for (int at = 0; at < kBlock; ++at) {
      float& value = copy[row * kBlock + at];
      if (!(fabsf(value) > threshold)) continue;
      outliers.entries[outliers.count++] = {uint16_t(row), uint16_t(at), value};
      value = 0;
    }
  }
  alignas(64) uint8_t by_row[kBandRows * kBlock];
  auto& own = *static_cast<typename Activations::Scales*>(scales);
  Activations::quantize(x, rows, by_row, own);
  if (rounded) {
    Activations::dequantize(by_row, own, rounded);
    std::memcpy(quants, by_row, kBlock);
    return;
  }
  std::memset(by_row + rows * kBlock, 0, (kBandRows - rows) * kBlock);
  for (int at = 0; at < kBlock; at += 64) {
    transpose<Isa, 16, 16>(by_row + at, kBlock / 4, quants + at * kBandRows, kBandRows);
  }
}

}  // namespace
}  // namespace goboc
