// The matmul of rows and a panel of 32-bit elements, for exact mode and attention.
#pragma once

#include "simd/common.h"

namespace goboc {
namespace {

template <class Isa>
struct FloatElements {
  using Vector = typename Isa::Floats;

  static Vector zero() { return Isa::splat(0); }
  static Vector load(const float* from) { return Isa::load(from); }
  static Vector splat(const float* from) { return Isa::splat(*from); }
  static Vector add_product(Vector total, Vector a, Vector b) { return Isa::fma(a, b, total); }
  static Vector to_floats(Vector total) { return total; }
};

// Two 16-bit integers in the place of each float, which doubles the products of an instruction.
template <class Isa>
struct PairElements {
  using Vector = typename Isa::Ints;

  static Vector zero() { return Isa::splat_int(0); }
  static Vector load(const float* from) { return Isa::load_ints(from); }
  static Vector splat(const float* from) {
    return Isa::splat_quad(reinterpret_cast<const uint8_t*>(from));
  }
  static Vector add_product(Vector total, Vector a, Vector b) {
    return Isa::dot_pairs(total, a, b);
  }
  static typename Isa::Floats to_floats(Vector total) { return Isa::to_floats(total); }
};

template <class Isa, class Elements, int Rows, bool Accumulate>
GOBOC_KERNEL void panel_tile(Matrix<const float> x, const float* panel, Size depth,
                             Matrix<float> out) {
  constexpr int kVectors = Isa::kTileVectors, kLanes = Isa::kLanes;
  typename Elements::Vector totals[Rows][kVectors];
  unroll<Rows * kVectors>([&](auto i) {
    const int row = i.value / kVectors, v = i.value % kVectors;
    totals[row][v] =
        Accumulate ? Elements::load(out.data + row * out.stride + v * kLanes) : Elements::zero();
  });
  Size step = 0;
  do {
    typename Elements::Vector weights[kVectors];
    unroll<kVectors>([&](auto v) { weights[v.value] = Elements::load(panel + v.value * kLanes); });
    unroll<Rows>([&](auto row) {
      const auto input = Elements::splat(x.data + row.value * x.stride + step);
      unroll<kVectors>([&](auto v) {
        auto& total = totals[row.value][v.value];
        total = Elements::add_product(total, input, weights[v.value]);
      });
    });
    panel += kPanelColumns;
  } while (++step < depth);
  unroll<Rows * kVectors>([&](auto i) {
    const int row = i.value / kVectors, v = i.value % kVectors;
    Isa::store(out.data + row * out.stride + v * kLanes, Elements::to_floats(totals[row][v]));
  });
}

// `depth` is at least 1. Only floats accumulate.
template <class Isa, class Elements, bool Accumulate = false>
void matmul_panel(Matrix<const float> x, Size rows, const float* panel, Size depth,
                  Matrix<float> out) {
  for (Size row = 0; row < rows; row += Isa::kTileRows) {
    const int count = static_cast<int>(at_most(rows - row, Isa::kTileRows));
    for (int at = 0; at < kPanelColumns; at += Isa::kTileVectors * Isa::kLanes) {
      with_constant<1, Isa::kTileRows>(count, [&](auto tile_rows) {
        panel_tile<Isa, Elements, decltype(tile_rows)::value, Accumulate>(
            {x.data + row * x.stride, x.stride}, panel + at, depth,
            {out.data + row * out.stride + at, out.stride});
      });
    }
  }
}

}  // namespace
}  // namespace goboc
