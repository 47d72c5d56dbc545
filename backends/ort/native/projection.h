// Q, K or V of a round's rows, laid out so that a head reads it as one run of memory.
#pragma once

#include <numeric>

#include "linear.h"

namespace goboc {

// [section][row][column]. A section is the fewest heads that fill whole panels.
class Projection {
 public:
  Projection(Size rows, Size width, Size depth)
      : rows_(rows),
        section_(rows == 1 ? round_up(width, kPanelColumns)
                           : std::min(std::lcm<Size>(depth, kPanelColumns),
                                      round_up(width, kPanelColumns))),
        sections_(count_of(width, section_)) {}

  Size bytes() const { return sections_ * rows_ * section_ * Size{sizeof(float)}; }
  // `memory` holds `bytes()`, aligned to a cache line.
  void place_at(uint8_t* memory) { values_ = reinterpret_cast<float*>(memory); }

  void fill(const Linear& linear, const InputRows& x, const Tile& tile) const {
    const Size end = tile.first_column + tile.columns;
    for (Size column = tile.first_column, columns; column < end; column += columns) {
      columns = std::min(end - column, section_ - column % section_);
      linear.compute(x, {tile.first_row, tile.rows, column, columns},
                     {at(tile.first_row, column), section_});
    }
  }

  float* at(Size row, Size column) const {
    return values_ + (column / section_ * rows_ + row) * section_ + column % section_;
  }
  // `column` starts a head.
  Matrix<const float> from(Size row, Size column) const { return {at(row, column), section_}; }

 private:
  Size rows_, section_, sections_;
  float* values_ = nullptr;
};

}  // namespace goboc
