// How a matmul is cut into units of work. Results never depend on the cut.
#pragma once

#include <algorithm>

#include "numbers.h"

namespace goboc {

// A slab's quantized rows stay in a core's L2 cache, and repay decoding the weight once more.
constexpr Size kSlabRows = 192;
// From here on, decoding the weight again costs less than passing the rows between cores.
constexpr Size kLeastSlabRows = 32;

// The rows in each of `parts` equal runs of whole bands.
inline Size rows_in_part(Size rows, Size parts) {
  return round_up(count_of(rows, parts), kBandRows);
}

// Rows that one dispatch handles. It bounds the scratch, however large the batch.
inline Size rows_in_round(Size rows, int workers) {
  return rows_in_part(rows, count_of(rows, kSlabRows * workers));
}

// The fewest slabs that fit the cache, or one for each worker if the rows are enough.
inline Size slab_rows(Size rows, int workers = 1) {
  const Size shared = std::min<Size>(rows / kLeastSlabRows, workers);
  return rows_in_part(rows, std::max(count_of(rows, kSlabRows), shared));
}

struct Tile {
  Size first_row, rows, first_column, columns;
};

// Units run slab by slab, so a worker's share is a whole slab when there are enough of them.
class Tiling {
 public:
  // Tiles a block wide.
  Tiling(Size rows, Size slab, Size columns) : rows_(rows), slab_(slab), columns_(columns) {}

  // Tiles narrow enough that every worker gets several.
  Tiling(Size rows, Size slab, Size columns, int workers) : Tiling(rows, slab, columns) {
    while (width_ > kPanelColumns && units() < kUnitsPerWorker * workers) width_ /= 2;
  }

  Size slabs() const { return count_of(rows_, slab_); }
  Size across() const { return count_of(columns_, width_); }
  Size width() const { return width_; }
  Size units() const { return slabs() * across(); }
  Tile operator[](Size unit) const { return at(unit / across(), unit % across()); }
  Tile at(Size slab, Size place) const {
    const Size row = slab * slab_, column = place * width_;
    return {row, std::min(slab_, rows_ - row), column, std::min(width_, columns_ - column)};
  }

 private:
  static constexpr Size kUnitsPerWorker = 6;

  Size rows_, slab_, columns_, width_ = kBlock;
};

// Whole rows, `height` at a time. Every slab has as many units, so the last may have empty ones.
class RowParts {
 public:
  RowParts(Size rows, Size slab, Size height)
      : rows_(rows),
        height_(height),
        units_(count_of(rows > slab ? round_up(rows, slab) : rows, height)) {}

  Size units() const { return units_; }
  Tile at(Size unit, Size columns) const {
    return {unit * height_, std::clamp<Size>(rows_ - unit * height_, 0, height_), 0, columns};
  }

 private:
  Size rows_, height_, units_;
};

}  // namespace goboc
