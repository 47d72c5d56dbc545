// Starts an int8 matmul's outputs at the bias plus the outliers' share, in float.
//
// Both routines do the same arithmetic in the same order, so a row's result is the same alone as
// in a band.
#pragma once

#include "simd/unpack.h"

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
  // Within one panel. A binary search without branches, which would be mispredicted.
  const Correction* from_input(Size input) const {
    const uint32_t place = uint32_t(input) << 8;
    const Correction* at = first;
    for (Size left = last - first; left > 1; left -= left / 2) {
      at += at[left / 2 - 1].place < place ? left / 2 : 0;
    }
    return at + (at < last && at->place < place);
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
template <class Isa, class Activations, int Rows>
GOBOC_KERNEL void start_rows(const uint8_t* quants, const typename Activations::Scales* scales,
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
    const uint8_t* quads = quants + (input & ~3) * kBandRows + (input & 3);
    const auto* block_scales = scales + input / kBlock;
    float* total = totals + correction.place % kPanelColumns * Rows;
    const auto excess = Isa::splat(correction.excess);
    unroll<Rows / kLanes>([&](auto v) {
      const int row = v.value * kLanes, band = row / kBandRows, lane = row % kBandRows;
      const auto own = Isa::load_ints(quads + band * blocks * kBlock * kBandRows + 4 * lane);
      const auto x = Activations::values(own, block_scales[band * blocks], input, lane);
      Isa::store(total + row, Isa::fma(x, excess, Isa::load(total + row)));
    });
  }
  transpose<Isa, kPanelColumns, Rows>(totals, Rows, start, kPanelColumns);
}

// Calls `body(first row, start)` for each band of a panel. `start` is [kBandRows][kPanelColumns].
template <class Isa, class Activations, class Body>
inline void for_each_band(const QuantizedRows& x, const WeightView& weight, Size column,
                          const float* bias, Body&& body) {
  const Corrections corrections(weight, column, kPanelColumns);
  const auto* scales = static_cast<const typename Activations::Scales*>(x.scales);
  // Two bands share the work of finding each outlier's place.
  constexpr Size kStartRows = 2 * kBandRows;
  alignas(64) float starts[kStartRows * kPanelColumns];
  for (Size band = 0; band < x.rows; band += kBandRows) {
    if (band % kStartRows == 0) {
      const Size left = x.rows - band, piece = band / kBandRows * weight.blocks;
      const auto start = left <= Isa::kLanes ? start_rows<Isa, Activations, Isa::kLanes>
                         : left <= kBandRows ? start_rows<Isa, Activations, kBandRows>
                                             : start_rows<Isa, Activations, kStartRows>;
      start(x.quants + piece * kBlock * kBandRows, scales + piece, weight.blocks, corrections, bias,
            starts);
    }
    body(band, starts + band % kStartRows * kPanelColumns);
  }
}

// What an activation outlier is multiplied by.
template <class Isa>
void expand_input(const WeightView& weight, Size input, Size column, Size columns, float* to) {
  const int bits = weight.bits, start = input % kGroupColumns / 4 * bits, byte = input % 4;
  const Size offset = (input / kGroupColumns * bits + start / 8) * kPlaneBytes;
  const int next_plane = start % 8 + bits > 8 ? kPlaneBytes : 0;
  const Size strip_bytes = weight.groups * bits * kPlaneBytes;
  const uint8_t* first = first_plane(weight, column) + offset;
  // The table repeats, so bits above the index do no harm.
  with_constant<0, 7>(start % 8, [&](auto shift) {
    for (Size at = 0; at < columns; at += Isa::kLanes) {
      const uint8_t* from = first + at / kStripRows * strip_bytes + at % kStripRows * 4;
      auto indexes = Isa::load_ints(from);
      if constexpr (constexpr int kShift = decltype(shift)::value; kShift > 0) {
        indexes = Isa::template splice_bytes<kShift>(indexes, Isa::load_ints(from + next_plane));
      }
      indexes = Isa::byte_of(indexes, byte);
      Isa::store(to + at, bits <= 3   ? Isa::template look_up_floats<3>(weight.centroids, indexes)
                          : bits <= 5 ? Isa::template look_up_floats<5>(weight.centroids, indexes)
                                      : Isa::template look_up_floats<7>(weight.centroids, indexes));
    }
  });
  // The matmul has just brought the corrections into the cache, unlike the outliers themselves.
  const float dummy = weight.levels[0] * weight.scale;
  for (Size panel = column; panel < column + columns; panel += kPanelColumns) {
    const Corrections all(weight, panel, kPanelColumns);
    for (const Correction* at = all.from_input(input); at < all.end() && at->place >> 8 == input;
         ++at) {
      to[at->place % kBlock - column % kBlock] = at->excess + dummy;
    }
  }
}

}  // namespace
}  // namespace goboc
