// The exponential, GELU and LayerNorm.
#pragma once

#include <math.h>

#include "simd/common.h"

namespace goboc {
namespace {

// Coefficients run from the highest power down.
template <class Isa, int Count>
inline typename Isa::Floats polynomial(const float (&coefficients)[Count], typename Isa::Floats x) {
  auto value = Isa::splat(coefficients[0]);
  for (int i = 1; i < Count; ++i) value = Isa::fma(value, x, Isa::splat(coefficients[i]));
  return value;
}

// Minimax fits of 2^x on [-0.5, 0.5], within 1e-7 and 1.1e-4 of its size.
constexpr float kExp2[] = {1.32647424e-3f, 9.67151765e-3f, 5.55073358e-2f,
                           2.40222424e-1f, 6.93147004e-1f, 1.0f};
constexpr float kRoughExp2[] = {5.500893e-2f, 2.4221096e-1f, 6.9328293e-1f, 1.0f};

// 2^x for -127 <= x <= 0. At -127 it is exactly zero.
template <class Isa, bool Rough = false>
inline typename Isa::Floats exp2_in_range(typename Isa::Floats x) {
  const auto rounder = Isa::splat(kRounder + 127);
  const auto biased = Isa::add(x, rounder);
  const auto fraction = Isa::sub(x, Isa::sub(biased, rounder));
  const auto power =
      Rough ? polynomial<Isa>(kRoughExp2, fraction) : polynomial<Isa>(kExp2, fraction);
  return Isa::mul(power, Isa::low_byte_as_exponent(biased));
}

// x Φ(x) = max(x, 0) - |x| Φ(-|x|), within 6e-7 before rounding.
template <class Isa>
GOBOC_KERNEL void gelu(Matrix<float> x, Size rows, Size columns) {
  // log2 Φ(-a) on [0, 6], a minimax fit weighted by its effect on the result.
  constexpr float kLogTail[] = {-4.8554676e-4f,  7.17922346e-3f, -5.20928738e-2f,
                                -4.59661486e-1f, -1.15096607f,   -1.00000596f};
  for (Size row = 0; row < rows; ++row) {
    for (Size at = 0; at < columns; at += Isa::kLanes) {
      float* values = x.data + row * x.stride + at;
      const auto value = Isa::load(values);
      const auto positive = Isa::max(Isa::splat(0), value);
      const auto size = Isa::min(Isa::abs(value), Isa::splat(6));
      const auto tail = exp2_in_range<Isa>(polynomial<Isa>(kLogTail, size));
      Isa::store(values, Isa::sub(positive, Isa::mul(size, tail)));
    }
  }
}

template <class Isa>
GOBOC_KERNEL void normalize(float* row, const float* residual, Size length, const LayerNorm& norm) {
  constexpr int kLanes = Isa::kLanes;
  const Size whole = length / kLanes * kLanes;
  const float share = 1.0f / static_cast<float>(length);

  auto sums = Isa::splat(0);
  for (Size at = 0; at < whole; at += kLanes) {
    const auto value = Isa::add(Isa::load(row + at), Isa::load(residual + at));
    Isa::store(row + at, value);
    sums = Isa::add(sums, value);
  }
  float sum = Isa::sum(sums);
  for (Size at = whole; at < length; ++at) sum += row[at] += residual[at];
  const float mean = sum * share;

  auto squares = Isa::splat(0);
  for (Size at = 0; at < whole; at += kLanes) {
    const auto centred = Isa::sub(Isa::load(row + at), Isa::splat(mean));
    squares = Isa::fma(centred, centred, squares);
  }
  float square = Isa::sum(squares);
  for (Size at = whole; at < length; ++at) square += (row[at] - mean) * (row[at] - mean);
  const float inverse = 1 / sqrtf(square * share + norm.epsilon);

  const float *gamma = norm.gamma, *beta = norm.beta;
  for (Size at = 0; at < whole; at += kLanes) {
    const auto centred = Isa::sub(Isa::load(row + at), Isa::splat(mean));
    const auto scaled = Isa::mul(centred, Isa::splat(inverse));
    Isa::store(row + at, Isa::fma(scaled, Isa::load(gamma + at), Isa::load(beta + at)));
  }
  for (Size at = whole; at < length; ++at) {
    row[at] = (row[at] - mean) * inverse * gamma[at] + beta[at];
  }
}

}  // namespace
}  // namespace goboc
