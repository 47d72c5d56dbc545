// The 8-bit product for CPUs whose byte products end in 16 bits, and cost as much again to widen.
//
// A group's products are added in 16 bits and widened once. The additions wrap, and quantize.h
// keeps each true sum in range, so the results are those of code_product.h.
#pragma once

#include "simd/outliers.h"
#include "simd/unpack.h"

namespace goboc {
namespace {

// A tile's levels for a group: [quad][vector], and then [vector] of their 16-bit sums.
template <class Isa>
constexpr int kShortGroupBytes = (kGroupColumns + 4) * kTileColumns<Isa>;

// One block of a tile's columns.
template <class Isa, int Bits>
GOBOC_KERNEL void unpack_with_sums(const WeightView& weight, Size column, Size block, Size groups,
                                   uint8_t* to) {
  constexpr int kVectors = Isa::kTileVectors, kVectorBytes = Isa::kLanes * 4;
  constexpr int kPackedBytes = Planes<Isa, Bits>::kBytes;
  static_assert(kTileColumns<Isa> == kStripRows);
  const Dictionary<Isa, Bits> dictionary(weight);
  const auto ones = Isa::splat_int(0x01010101);
  const Size next_panel = kPanelColumns / kStripRows * weight.groups * kPackedBytes;
  const uint8_t* from = first_plane(weight, column) + block * kGroupsInBlock * kPackedBytes;
  for (; groups > 0; --groups) {
    unroll<Bits>([&](auto line) { Isa::prefetch(from, next_panel + line.value * kPlaneBytes); });
    unroll<kVectors>([&](auto v) {
      Planes<Isa, Bits> planes;
      planes.load(from + v.value * kVectorBytes);
      uint8_t* const vector = to + v.value * kVectorBytes;
      auto sums = Isa::splat_int(0);
      unroll<kQuadsInGroup>([&](auto quad) {
        const auto levels = dictionary.template look_up<decltype(quad)::value>(planes);
        Isa::store_ints(vector + quad.value * kVectors * kVectorBytes, levels);
        sums = Isa::dot_shorts(sums, ones, levels);
      });
      Isa::store_ints(vector + kQuadsInGroup * kVectors * kVectorBytes, sums);
    });
    from += kPackedBytes;
    to += kShortGroupBytes<Isa>;
  }
}

// totals += the product of one block, for `Rows` rows of a band from `lane`.
template <class Isa, int Rows>
GOBOC_KERNEL void short_tile(const uint8_t* codes, const BlockRanges& range, Size lane,
                             const uint8_t* levels, Size groups, float* totals) {
  constexpr int kVectors = Isa::kTileVectors, kLanes = Isa::kLanes;
  const auto load = [&](int quad, int v) {
    return Isa::load_ints(levels + (quad * kVectors + v) * kLanes * 4);
  };
  typename Isa::Ints dots[Rows][kVectors], minus_zero[Rows];
  unroll<Rows>([&](auto row) {
    unroll<kVectors>([&](auto v) { dots[row.value][v.value] = Isa::splat_int(0); });
    minus_zero[row.value] = Isa::splat_short(range.minus_zero[lane + row.value]);
  });
  codes += 4 * lane;
  do {
    Isa::leave_in_memory(dots, minus_zero);
    typename Isa::Ints shorts[Rows][kVectors];
    unroll<Rows * kVectors>([&](auto i) {
      const int row = i.value / kVectors, v = i.value % kVectors;
      shorts[row][v] = Isa::multiply_shorts(load(kQuadsInGroup, v), minus_zero[row]);
    });
    unroll<kQuadsInGroup>([&](auto quad) {
      typename Isa::Ints weights[kVectors];
      unroll<kVectors>([&](auto v) { weights[v.value] = load(quad.value, v.value); });
      unroll<Rows>([&](auto row) {
        const auto inputs = Isa::splat_quad(codes + 4 * row.value);
        unroll<kVectors>([&](auto v) {
          auto& sum = shorts[row.value][v.value];
          sum = Isa::dot_shorts(sum, inputs, weights[v.value]);
        });
      });
      codes += 4 * kBandRows;
    });
    unroll<Rows * kVectors>([&](auto i) {
      const int row = i.value / kVectors, v = i.value % kVectors;
      dots[row][v] = Isa::add(dots[row][v], Isa::widen(shorts[row][v]));
    });
    levels += kShortGroupBytes<Isa>;
  } while (--groups);
  unroll<Rows>([&](auto row) {
    const auto scale = Isa::splat(range.scale[lane + row.value]);
    unroll<kVectors>([&](auto v) {
      float* total = totals + (lane + row.value) * kPanelColumns + v.value * kLanes;
      const auto dot = Isa::to_floats(dots[row.value][v.value]);
      Isa::store(total, Isa::fma(dot, scale, Isa::load(total)));
    });
  });
}

// A band goes block by block, so that what its tiles share stays in the nearest cache. The first
// band decodes each block as it comes to it.
template <class Isa, int Bits>
void short_tiles(const CodedRows& x, const WeightView& weight, Size column, const float* bias,
                 Matrix<float> out, uint8_t* unpacked) {
  alignas(64) float totals[kBandRows * kPanelColumns] = {};
  for_each_band<Isa>(x, weight, column, bias, [&](Size band, const float* start) {
    const Size rows = at_most(x.rows - band, kBandRows), piece = band / kBandRows * weight.blocks;
    uint8_t* levels = unpacked;
    for (Size block = 0; block < weight.blocks; ++block) {
      const uint8_t* codes = x.codes + (piece + block) * kBlock * kBandRows;
      const BlockRanges& range = x.ranges[piece + block];
      const Size groups = at_most(weight.groups - block * kGroupsInBlock, kGroupsInBlock);
      for (int at = 0; at < kPanelColumns; at += kTileColumns<Isa>) {
        if (band == 0) unpack_with_sums<Isa, Bits>(weight, column + at, block, groups, levels);
        for (Size lane = 0; lane < rows; lane += Isa::kTileRows) {
          with_pairs_of_rows<Isa>(rows - lane, [&](auto count) {
            short_tile<Isa, decltype(count)::value>(codes, range, lane, levels, groups,
                                                    totals + at);
          });
        }
        if (x.rows > kBandRows) levels += groups * kShortGroupBytes<Isa>;
      }
    }
    const auto scale = Isa::splat(weight.scale);
    for (Size row = 0; row < rows; ++row) {
      float* const to = out.data + (band + row) * out.stride;
      unroll<kPanelColumns / Isa::kLanes>([&](auto v) {
        const Size at = row * kPanelColumns + v.value * Isa::kLanes;
        Isa::store(to + v.value * Isa::kLanes,
                   Isa::fma(Isa::load(totals + at), scale, Isa::load(start + at)));
        Isa::store(totals + at, Isa::splat(0));
      });
    }
  });
}

}  // namespace
}  // namespace goboc
