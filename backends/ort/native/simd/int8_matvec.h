// The int8 matmul of a row alone, whose time goes to reading the weight.
//
// It takes one strip at a time, so that the planes are one stream. The arithmetic and its order are
// those of int8_matmul.h.
#pragma once

#include "simd/outliers.h"
#include "simd/quantize.h"
#include "simd/unpack.h"

namespace goboc {
namespace {

// Bytes that prefetching runs ahead of each stream.
constexpr Size kPlanesAhead = 8192, kSumsAhead = 256;

// out = start + totals * scale
template <class Isa>
inline void finish_strip(const typename Isa::Floats* totals, float scale, const float* start,
                         float* out) {
  unroll<kStripRows / Isa::kLanes>([&](auto v) {
    const int at = v.value * Isa::kLanes;
    Isa::store(out + at, Isa::fma(totals[v.value], Isa::splat(scale), Isa::load(start + at)));
  });
}

template <class Isa, int Bits>
GOBOC_KERNEL void row_strips(const QuantizedRows& x, const WeightView& weight, Size column,
                             Size columns, const float* start, float* out) {
  constexpr int kLanes = Isa::kLanes, kVectors = kStripRows / kLanes;
  // Enough separate sums to hide a dot product's latency.
  constexpr int kChains = 4 / kVectors;
  const Dictionary<Isa, Bits> dictionary(weight);
  const Size groups = weight.groups;
  const uint8_t* planes = first_plane(weight, column);
  const int16_t* sums = weight.level_sums + column * weight.blocks;
  for (Size strip = 0; strip < columns; strip += kStripRows) {
    const uint8_t* quants = x.quants;
    const auto* block_scales = static_cast<const BlockScales*>(x.scales);
    typename Isa::Floats totals[kVectors];
    unroll<kVectors>([&](auto v) { totals[v.value] = Isa::splat(0); });
    for (Size left = groups; left > 0; left -= kGroupsInBlock, ++block_scales, sums += kStripRows) {
      typename Isa::Ints dots[kChains][kVectors] = {};
      Isa::prefetch(sums, kSumsAhead);
      unroll<kVectors>([&](auto v) {
        dots[0][v.value] = Isa::scale_sums(Isa::load_sums(sums + v.value * kLanes),
                                           block_scales->minus_zero_point[0]);
      });
      Size group = at_most(left, kGroupsInBlock);
      do {
        unroll<Bits>([&](auto i) { Isa::prefetch(planes, kPlanesAhead + i.value * kPlaneBytes); });
        unroll<kVectors>([&](auto v) {
          Planes<Isa, Bits> packed;
          packed.load(planes + v.value * kLanes * 4);
          unroll<kQuadsInGroup>([&](auto quad) {
            auto& dot = dots[quad.value % kChains][decltype(v)::value];
            dot = Isa::dot(dot, Isa::splat_quad(quants + 4 * quad.value),
                           dictionary.template look_up<decltype(quad)::value>(packed));
          });
        });
        planes += Planes<Isa, Bits>::kBytes;
        quants += kGroupColumns;
      } while (--group);
      unroll<kVectors>([&](auto v) {
        auto dot = dots[0][v.value];
        unroll<kChains - 1>([&](auto i) { dot = Isa::add(dot, dots[i.value + 1][v.value]); });
        totals[v.value] =
            Isa::fma(Isa::to_floats(dot), Isa::splat(block_scales->scale[0]), totals[v.value]);
      });
    }
    finish_strip<Isa>(totals, weight.scale, start + strip, out + strip);
  }
}

// Calls `multiply(start)` with the values that the outputs start at.
template <class Isa, class Multiply>
inline void from_row_start(const QuantizedRows& x, const WeightView& weight, Size column,
                           Size columns, const float* bias, float* out, Multiply&& multiply) {
  alignas(64) float totals[kBlock];
  float* const start = totals + column % kBlock;
  const Size padded = padded_to_panel(columns);
  for (Size at = 0; at < padded; at += Isa::kLanes) Isa::store(start + at, Isa::load(bias + at));
  correct_row<Isa>(x.rounded, {weight, column, columns}, totals);
  // A last panel may have one strip, and GELU reads the other too.
  std::memset(out + padded - kStripRows, 0, kStripRows * sizeof(float));
  multiply(start);
}

template <class Isa>
void matvec_int8(const QuantizedRows& x, const WeightView& weight, Size column, Size columns,
                 const float* bias, float* out) {
  from_row_start<Isa>(x, weight, column, columns, bias, out, [&](const float* start) {
    with_constant<2, 7>(weight.bits, [&](auto bits) {
      row_strips<Isa, decltype(bits)::value>(x, weight, column, columns, start, out);
    });
  });
}

}  // namespace
}  // namespace goboc
