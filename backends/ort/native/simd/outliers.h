// Starts an 8-bit product's outputs at the bias plus the outliers' share, in float.
//
// Both routines do the same arithmetic in the same order, so a row's result is the same alone as
// in a band.
#pragma once

#include "simd/common.h"

namespace goboc {
namespace {

// Those of the panels that hold `columns` outputs from `column`.
struct Corrections {
  Corrections(const WeightView& weight, Size column, Size columns)
      : first(from_strip(weight, column / kStripRows)),
        last(from_strip(weight, (column + padded_to_panel(columns)) / kStripRows)) {}

  static const Correction* from_strip(const WeightView& weight, Size strip) {
    return weight.corrections +
           weight.outlier_starts[at_most(strip, weight.strips) * weight.blocks];
  }
  const Correction* begin() const { return first; }
  const Correction* end() const { return last; }

  const Correction *first, *last;
};

// `totals` is a block of outputs.
template <class Isa>
GOBOC_KERNEL void correct_row(const float* rounded, Corrections corrections, float* totals) {
  for (const Correction& correction : corrections) {
    float& total = totals[correction.place & 0xff];
    total = Isa::fma(rounded[correction.place >> 8], correction.excess, total);
  }
}

// Writes [Bands * kBandRows][kPanelColumns]. Lanes hold a band's rows until the final transposes.
template <class Isa, int Bands>
GOBOC_KERNEL void start_bands(const uint8_t* codes, const BlockRanges* ranges, Size blocks,
                              Corrections corrections, const float* bias, float* start) {
  constexpr int kRows = Bands * kBandRows, kLanes = Isa::kLanes;
  alignas(64) float totals[kPanelColumns * kRows];
  unroll<kPanelColumns>([&](auto output) {
    const auto value = Isa::splat(bias[output.value]);
    for (int row = 0; row < kRows; row += kLanes) {
      Isa::store(totals + output.value * kRows + row, value);
    }
  });
  for (const Correction& correction : corrections) {
    const size_t input = correction.place >> 8;
    // From the input's own byte of the quad, so the last load passes the band by up to 3 bytes.
    const uint8_t* quads = codes + (input & ~3) * kBandRows + (input & 3);
    const BlockRanges* range = ranges + input / kBlock;
    float* total = totals + correction.place % kPanelColumns * kRows;
    const auto excess = Isa::splat(correction.excess);
    unroll<kRows / kLanes>([&](auto v) {
      const int row = v.value * kLanes, band = row / kBandRows, lane = row % kBandRows;
      const auto code =
          Isa::byte_of(Isa::load_ints(quads + band * blocks * kBlock * kBandRows + 4 * lane), 0);
      const BlockRanges& own = range[band * blocks];
      const auto steps = Isa::to_floats(Isa::add(code, Isa::load_ints(own.minus_zero + lane)));
      const auto x = Isa::mul(steps, Isa::load(own.scale + lane));
      Isa::store(total + row, Isa::fma(x, excess, Isa::load(total + row)));
    });
  }
  for (int row = 0; row < kRows; row += kBandRows) {
    for (int output = 0; output < kPanelColumns; output += 16) {
      transpose_16<Isa>(totals + output * kRows + row, kRows, start + row * kPanelColumns + output,
                        kPanelColumns);
    }
  }
}

}  // namespace
}  // namespace goboc
