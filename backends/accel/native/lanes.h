// Arithmetic on many tokens at once. Tokens never mix, so each rounds as it would on its own.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

#include "engine.h"

// The loops below are plain C++. Where the loader can choose, they are also built for wide vectors.
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define GOBOC_CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
#define GOBOC_INLINE inline __attribute__((always_inline))
#else
#define GOBOC_CLONES
#define GOBOC_INLINE inline
#endif

namespace goboc {

constexpr int kSide = 16;
constexpr int kLanes = 32;

struct alignas(64) Lanes {
  float at[kLanes];
};

GOBOC_INLINE int64_t CeilDiv(int64_t a, int64_t b) { return (a + b - 1) / b; }

template <typename To, typename From>
GOBOC_INLINE To BitCast(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// The nearest half, ties to even. Adding 2^13 times the value's power of two pushes out the extra
// bits. A float has over twice a half's precision, so rounding twice equals rounding once.
GOBOC_INLINE float RoundToHalf(float value) {
  const int32_t bits = BitCast<int32_t>(value);
  const int32_t magnitude = bits & 0x7fffffff;
  const int32_t power = std::min(std::max(magnitude & 0x7f800000, 113 << 23), 142 << 23);
  const float shifter = BitCast<float>(power + (13 << 23));
  const int32_t rounded = BitCast<int32_t>((BitCast<float>(magnitude) + shifter) - shifter);
  const int32_t overflow = -static_cast<int32_t>(rounded >= (143 << 23)) & 0x7f800000;
  return BitCast<float>(std::max(rounded, overflow) | (bits ^ magnitude));
}

template <bool kHalf>
GOBOC_INLINE float Round(float value) {
  return kHalf ? RoundToHalf(value) : value;
}

template <bool kHalf>
GOBOC_INLINE void Add(Lanes& __restrict sum, const Lanes& __restrict x) {
  for (int i = 0; i < kLanes; ++i) sum.at[i] = Round<kHalf>(sum.at[i] + x.at[i]);
}

template <bool kHalf>
GOBOC_INLINE void MultiplyAdd(Lanes& __restrict sum, float weight, const Lanes& __restrict x) {
  for (int i = 0; i < kLanes; ++i) {
    sum.at[i] = Round<kHalf>(sum.at[i] + Round<kHalf>(weight * x.at[i]));
  }
}

GOBOC_INLINE float LoadValue(const uint8_t* bytes, int64_t width) {
  if (width == 4) {
    float value;
    std::memcpy(&value, bytes, sizeof value);
    return value;
  }
  const uint32_t half = bytes[0] | uint32_t{bytes[1]} << 8;
  uint32_t bits = BitCast<uint32_t>(BitCast<float>((half & 0x7fff) << 13) * 0x1p112f);
  if ((half & 0x7c00) == 0x7c00) bits |= 0x7f800000;
  return BitCast<float>(bits | (half & 0x8000) << 16);
}

GOBOC_INLINE void StoreValue(uint8_t* bytes, int64_t width, float value) {
  if (width == 4) {
    std::memcpy(bytes, &value, sizeof value);
    return;
  }
  const uint32_t bits = BitCast<uint32_t>(RoundToHalf(value));
  const uint32_t magnitude = bits & 0x7fffffff;
  uint32_t half = BitCast<uint32_t>(BitCast<float>(magnitude) * 0x1p-112f) >> 13;
  if (magnitude >= 0x7f800000) half = magnitude > 0x7f800000 ? 0x7e00 : 0x7c00;
  bytes[0] = static_cast<uint8_t>(half);
  bytes[1] = static_cast<uint8_t>(half >> 8 | (bits >> 24 & 0x80));
}

// Turns 16 columns of the tokens from `first` on into one Lanes for each column.
GOBOC_INLINE void LoadPanel(const MatMul& p, const uint8_t* panel, int64_t first, Lanes* columns) {
  const int64_t width = p.value_bytes, count = std::min<int64_t>(kLanes, p.tokens - first);
  if (count < kLanes) std::fill_n(columns, kSide, Lanes{});
  for (int64_t token = 0; token < count; ++token) {
    const uint8_t* values = panel + (first + token) * kSide * width;
    for (int c = 0; c < kSide; ++c) columns[c].at[token] = LoadValue(values + c * width, width);
  }
}

GOBOC_INLINE void LoadInputs(const MatMul& p, int64_t first, Lanes* columns) {
  for (int64_t panel = 0; panel < CeilDiv(p.columns, kSide); ++panel) {
    LoadPanel(p, p.x + panel * p.x_stride, first, columns + panel * kSide);
  }
}

// What a strip's 16 outputs start from.
GOBOC_INLINE void LoadSums(const MatMul& p, int64_t strip, int64_t first, Lanes* sums) {
  if (p.accumulate) {
    LoadPanel(p, p.y + strip * p.y_stride, first, sums);
  } else {
    std::fill_n(sums, kSide, Lanes{});
  }
}

GOBOC_INLINE void StoreSums(const MatMul& p, int64_t strip, int64_t first, const Lanes* sums) {
  const int64_t width = p.value_bytes, count = std::min<int64_t>(kLanes, p.tokens - first);
  for (int64_t token = 0; token < count; ++token) {
    uint8_t* values = p.y + strip * p.y_stride + (first + token) * kSide * width;
    for (int row = 0; row < kSide; ++row)
      StoreValue(values + row * width, width, sums[row].at[token]);
  }
}

}  // namespace goboc
