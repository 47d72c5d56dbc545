// The int8 matmul without VNNI, where widening a byte product costs as much as making it.
//
// So a chain's products are added in 16 bits and widened once, by a multiply-add that also applies
// the chain's multiple. The additions wrap on the way, and end in range. Integer sums are exact and
// floats are added block by block in one order, so the tiling never shows in the result.
#pragma once

#include "paths/avx2_levels.h"
#include "simd/int8_matvec.h"

namespace goboc {
namespace {

constexpr int kVectorBytes = sizeof(__m256i), kStripVectors = kStripRows / Avx2::kLanes;

inline __m256i splat_pair(const int16_t* pair) {
  return Avx2::splat_quad(reinterpret_cast<const uint8_t*>(pair));
}

inline __m256i add_to_chains(__m256i chains, __m256i levels, __m256i quants) {
  return Avx2::now(_mm256_add_epi16(chains, _mm256_maddubs_epi16(levels, quants)));
}

// Writes some groups of a strip as [group][term][vector][quad].
template <int Bits, bool Wide>
GOBOC_KERNEL void unpack_raised(const WeightView& weight, const uint8_t* from, Size groups,
                                uint8_t* to) {
  using Levels = RaisedLevels<Bits, Wide>;
  const Levels raised(weight);
  for (; groups > 0; --groups, from += Planes<Avx2, Bits>::kBytes) {
    unroll<kStripVectors>([&](auto v) {
      raised.visit(from + v.value * kVectorBytes, [&](int quad, int term, __m256i levels) {
        const int vector = (term * kStripVectors + decltype(v)::value) * kQuadsInGroup + quad;
        Avx2::store_ints(to + vector * kVectorBytes, levels);
      });
    });
    to += Levels::kTerms * kGroupColumns * kStripRows;
  }
}

// totals = earlier + the product of one block and a strip, for `Rows` rows of a band from `lane`.
//
// The first tile fetches the next panel's planes from `ahead`, a group on each pass. Asked for all
// at once, they would hold up the loads of the block in hand.
template <int Rows, int Bits, int Terms>
inline void chain_tile(const uint8_t* quants, const ChainScales& scales, Size lane,
                       const uint8_t* levels, Size groups, const float* earlier, float* totals,
                       const uint8_t* ahead) {
  __m256i dots[Rows][kStripVectors];
  const auto each = [](auto&& body) {
    unroll<Rows * kStripVectors>(
        [&](auto i) { body(i.value / kStripVectors, i.value % kStripVectors); });
  };
  each([&](int row, int v) { dots[row][v] = Avx2::splat_int(0); });
  Size pass = 0;
  do {
    const Size group = pass / Terms;
    if (lane == 0) {
      unroll<Bits>([&](auto i) { Avx2::prefetch(ahead, (group * Bits + i.value) * kPlaneBytes); });
    }
    const uint8_t* quads = quants + group * kGroupColumns * kBandRows + 4 * lane;
    __m256i chains[Rows][kStripVectors];
    each([&](int row, int v) { chains[row][v] = splat_pair(scales.starts[group][lane + row]); });
    unroll<kQuadsInGroup>([&](auto quad) {
      const __m256i weights[] = {
          Avx2::load_ints(levels + quad.value * kVectorBytes),
          Avx2::load_ints(levels + (kQuadsInGroup + quad.value) * kVectorBytes)};
      each([&](int row, int v) {
        chains[row][v] =
            add_to_chains(chains[row][v], weights[v], Avx2::splat_quad(quads + 4 * row));
      });
      quads += 4 * kBandRows;
    });
    levels += kGroupColumns * kStripRows;
    each([&](int row, int v) {
      const __m256i multiples = splat_pair(scales.multiples[group][lane + row]);
      dots[row][v] = Avx2::add(dots[row][v], _mm256_madd_epi16(chains[row][v], multiples));
    });
  } while (++pass < groups * Terms);
  unroll<Rows>([&](auto row) {
    const __m256 scale = Avx2::splat(scales.scale[lane + row.value]);
    unroll<kStripVectors>([&](auto v) {
      const Size at = (lane + row.value) * kPanelColumns + v.value * Avx2::kLanes;
      const __m256 dot = Avx2::to_floats(dots[row.value][v.value]);
      Avx2::store(totals + at, Avx2::fma(dot, scale, Avx2::load(earlier + at)));
    });
  });
}

// The tiles from `lane` to `end`. A struct of these arguments costs 4% on short inputs.
template <int Rows, int Bits, int Terms>
GOBOC_KERNEL void chain_tiles(const uint8_t* quants, const ChainScales& scales, Size lane, Size end,
                              const uint8_t* levels, Size groups, const float* earlier,
                              float* totals, const uint8_t* ahead) {
  do {
    chain_tile<Rows, Bits, Terms>(quants, scales, lane, levels, groups, earlier, totals, ahead);
  } while ((lane += Rows) < end);
}

// out = start + totals * scale
inline void finish_band(const float* totals, float scale, const float* start, Size rows,
                        Matrix<float> out) {
  for (Size row = 0; row < rows; ++row) {
    unroll<kPanelColumns / Avx2::kLanes>([&](auto v) {
      const Size column = v.value * Avx2::kLanes, at = row * kPanelColumns + column;
      Avx2::store(out.data + row * out.stride + column,
                  Avx2::fma(Avx2::load(totals + at), Avx2::splat(scale), Avx2::load(start + at)));
    });
  }
}

// A band goes block by block, so that what its tiles share stays in the nearest cache. The first
// band decodes each block as it comes to it.
template <int Bits, bool Wide>
void chain_panel(const QuantizedRows& x, const WeightView& weight, Size column, const float* bias,
                 Matrix<float> out, uint8_t* unpacked) {
  constexpr int kTerms = RaisedLevels<Bits, Wide>::kTerms,
                kPackedBytes = Planes<Avx2, Bits>::kBytes;
  const uint8_t* const strips[] = {first_plane(weight, column),
                                   first_plane(weight, column + kStripRows)};
  const uint8_t* const next_strips[] = {first_plane(weight, column + kPanelColumns),
                                        first_plane(weight, column + kPanelColumns + kStripRows)};
  alignas(64) static constexpr float kZeros[kBandRows * kPanelColumns] = {};
  alignas(64) float totals[kBandRows * kPanelColumns];
  for_each_band<Avx2, ChainActivations>(
      x, weight, column, bias, [&](Size band, const float* start) {
        const Size rows = at_most(x.rows - band, kBandRows);
        const Size fours = (rows + 1) / 4 * 4;  // A band's spare rows are zero.
        Size piece = band / kBandRows * weight.blocks;
        uint8_t* levels = unpacked;
        for (Size group = 0; group < weight.groups; group += kGroupsInBlock, ++piece) {
          const uint8_t* quants = x.quants + piece * kBlock * kBandRows;
          const ChainScales& scales = static_cast<const ChainScales*>(x.scales)[piece];
          const Size groups = at_most(weight.groups - group, kGroupsInBlock);
          for (int strip = 0; strip < kPanelColumns / kStripRows; ++strip) {
            const uint8_t* packed = strips[strip] + group * kPackedBytes;
            float* const own = totals + strip * kStripRows;
            if (band == 0) unpack_raised<Bits, Wide>(weight, packed, groups, levels);
            const float* earlier = group ? own : kZeros;
            const uint8_t* ahead = next_strips[strip] + group * kPackedBytes;
            if (fours > 0) {
              chain_tiles<4, Bits, kTerms>(quants, scales, 0, fours, levels, groups, earlier, own,
                                           ahead);
            }
            if (fours < rows) {
              chain_tiles<2, Bits, kTerms>(quants, scales, fours, rows, levels, groups, earlier,
                                           own, ahead);
            }
            if (x.rows > kBandRows) levels += groups * kTerms * kGroupColumns * kStripRows;
          }
        }
        finish_band(totals, weight.scale, start, rows, {out.data + band * out.stride, out.stride});
      });
}

// A row alone decodes in registers, a strip at a time.
template <int Bits, bool Wide>
GOBOC_KERNEL void chain_row(const QuantizedRows& x, const WeightView& weight, Size column,
                            Size columns, const float* start, float* out) {
  using Levels = RaisedLevels<Bits, Wide>;
  const Levels raised(weight);
  const Size groups = weight.groups;
  const uint8_t* planes = first_plane(weight, column);
  for (Size strip = 0; strip < columns; strip += kStripRows) {
    const uint8_t* quants = x.quants;
    const auto* scales = static_cast<const ChainScales*>(x.scales);
    __m256 totals[kStripVectors] = {};
    for (Size left = groups; left > 0; left -= kGroupsInBlock, ++scales) {
      __m256i dots[kStripVectors] = {};
      for (Size group = 0; group < at_most(left, kGroupsInBlock); ++group) {
        unroll<Bits>([&](auto i) { Avx2::prefetch(planes, kPlanesAhead + i.value * kPlaneBytes); });
        unroll<kStripVectors>([&](auto v) {
          __m256i chains[Levels::kTerms];
          for (__m256i& term : chains) term = splat_pair(scales->starts[group][0]);
          raised.visit(planes + v.value * kVectorBytes, [&](int quad, int term, __m256i levels) {
            chains[term] = add_to_chains(chains[term], levels, Avx2::splat_quad(quants + 4 * quad));
          });
          for (const __m256i& term : chains) {
            const __m256i dot = _mm256_madd_epi16(term, splat_pair(scales->multiples[group][0]));
            dots[v.value] = Avx2::add(dots[v.value], dot);
          }
        });
        planes += Planes<Avx2, Bits>::kBytes;
        quants += kGroupColumns;
      }
      unroll<kStripVectors>([&](auto v) {
        totals[v.value] = Avx2::fma(Avx2::to_floats(dots[v.value]), Avx2::splat(scales->scale[0]),
                                    totals[v.value]);
      });
    }
    finish_strip<Avx2>(totals, weight.scale, start + strip, out + strip);
  }
}

void matmul_chains(const QuantizedRows& x, const WeightView& weight, Size column, const float* bias,
                   Matrix<float> out, uint8_t* scratch) {
  with_levels_of(weight, [&](auto bits, auto wide) {
    chain_panel<decltype(bits)::value, decltype(wide)::value>(x, weight, column, bias, out,
                                                              scratch);
  });
}

void matvec_chains(const QuantizedRows& x, const WeightView& weight, Size column, Size columns,
                   const float* bias, float* out) {
  from_row_start<Avx2>(x, weight, column, columns, bias, out, [&](const float* start) {
    with_levels_of(weight, [&](auto bits, auto wide) {
      chain_row<decltype(bits)::value, decltype(wide)::value>(x, weight, column, columns, start,
                                                              out);
    });
  });
}

}  // namespace
}  // namespace goboc
