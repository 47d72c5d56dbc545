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

// Writes [Rows][kPanelColumns]. Lanes hold the rows until the final transposes.
template <class Isa, class Inputs, int Rows>
GOBOC_KERNEL void start_rows(const uint8_t* codes, const typename Inputs::Ranges* ranges,
                             Size blocks, Corrections corrections, const float* bias,
                             float* start) {
  constexpr int kLanes = Isa::kLanes;
  alignas(64) float totals[kPanelColumns * Rows];
  unroll<kPanelColumns>([&](auto output) {
    const auto value = Isa::splat(bias[output.value]);
    for (int row = 0; row < Rows; row += kLanes) {
      Isa::store(totals + output.value * Rows + row, value);
    }
  });
  for (const Correction& correction : corrections) {
    const size_t input = correction.place >> 8;
    // From the input's own byte of the quad, so the last load passes the band by up to 3 bytes.
    const uint8_t* quads = codes + (input & ~3) * kBandRows + (input & 3);
    const auto* range = ranges + input / kBlock;
    float* total = totals + correction.place % kPanelColumns * Rows;
    const auto excess = Isa::splat(correction.excess);
    unroll<Rows / kLanes>([&](auto v) {
      const int row = v.value * kLanes, band = row / kBandRows, lane = row % kBandRows;
      const auto own = Isa::load_ints(quads + band * blocks * kBlock * kBandRows + 4 * lane);
      const auto x = Inputs::values(own, range[band * blocks], input, lane);
      Isa::store(total + row, Isa::fma(x, excess, Isa::load(total + row)));
    });
  }
  transpose<Isa, kPanelColumns, Rows>(totals, Rows, start, kPanelColumns);
}

// Calls `body(first row, start)` for each band of a panel. `start` is [kBandRows][kPanelColumns].
template <class Isa, class Inputs, class Body>
inline void for_each_band(const CodedRows& x, const WeightView& weight, Size column,
                          const float* bias, Body&& body) {
  const Corrections corrections(weight, column, kPanelColumns);
  const auto* ranges = static_cast<const typename Inputs::Ranges*>(x.ranges);
  // Two bands share the work of finding each outlier's place.
  constexpr Size kStartRows = 2 * kBandRows;
  alignas(64) float starts[kStartRows * kPanelColumns];
  for (Size band = 0; band < x.rows; band += kBandRows) {
    if (band % kStartRows == 0) {
      const Size left = x.rows - band, piece = band / kBandRows * weight.blocks;
      const auto start = left <= Isa::kLanes ? start_rows<Isa, Inputs, Isa::kLanes>
                         : left <= kBandRows ? start_rows<Isa, Inputs, kBandRows>
                                             : start_rows<Isa, Inputs, kStartRows>;
      start(x.codes + piece * kBlock * kBandRows, ranges + piece, weight.blocks, corrections, bias,
            starts);
    }
    body(band, starts + band % kStartRows * kPanelColumns);
  }
}

}  // namespace
}  // namespace goboc
