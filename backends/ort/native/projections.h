// Q, K and V of a round's rows, laid out so that a head reads each as one run of memory.
#pragma once

#include <numeric>

#include "linear.h"

namespace goboc {

enum Projection { kQueries, kKeys, kValues, kProjections };

// [section][projection][row][column]. A section is the fewest heads that fill whole panels.
class Projections {
 public:
  Projections(Size rows, Size width, Size depth)
      : rows_(rows),
        section_(rows == 1 ? round_up(width, kPanelColumns)
                           : std::min(std::lcm<Size>(depth, kPanelColumns),
                                      round_up(width, kPanelColumns))),
        sections_(count_of(width, section_)) {}

  Size bytes() const { return sections_ * kProjections * rows_ * section_ * Size{sizeof(float)}; }
  // `memory` holds `bytes()`, aligned to a cache line.
  void place_at(uint8_t* memory) { values_ = reinterpret_cast<float*>(memory); }

  void fill(Size projection, const Linear& linear, const InputRows& x, const Tile& tile) const {
    const Size end = tile.first_column + tile.columns;
    for (Size column = tile.first_column, columns; column < end; column += columns) {
      columns = std::min(end - column, section_ - column % section_);
      linear.compute(x, {tile.first_row, tile.rows, column, columns},
                     {at(projection, tile.first_row, column), section_});
    }
  }

  // `column` starts a head.
  Matrix<const float> from(Size projection, Size row, Size column) const {
    return {at(projection, row, column), section_};
  }

 private:
  float* at(Size projection, Size row, Size column) const {
    const Size first_row = (column / section_ * kProjections + projection) * rows_;
    return values_ + (first_row + row) * section_ + column % section_;
  }

  Size rows_, section_, sections_;
  float* values_ = nullptr;
};

}  // namespace goboc
