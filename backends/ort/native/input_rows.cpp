#include "input_rows.h"

#include <algorithm>

#include "scratch.h"

namespace goboc {
namespace {

template <class Visit>
void for_each_piece(const Tile& tile, Visit visit) {
  const Size end = count_of(tile.first_column + tile.columns, kBlock);
  for (Size row = 0; row < tile.rows; row += kBandRows) {
    for (Size block = tile.first_column / kBlock; block < end; ++block) {
      visit(tile.first_row + row, std::min<Size>(tile.rows - row, kBandRows), block);
    }
  }
}

}  // namespace

Size InputRows::block_length(Size block) const {
  return std::min<Size>(length_ - block * kBlock, kBlock);
}

void InputRows::fill(const Tile& tile, const float* x) const {
  for_each_piece(tile, [&](Size first, Size rows, Size block) {
    fill_piece(first, rows, block, {x + first * length_ + block * kBlock, length_});
  });
}

void InputRows::fill(const Tile& tile, const float* x, const Norm& norm) const {
  if (!norm.gamma) return fill(tile, x);
  const Size stride = round_up(length_, kPanelColumns) + 16;
  float* const band = Scratch::of_worker().floats(kBandRows * stride);
  for_each_piece(tile, [&](Size first, Size rows, Size block) {
    for (Size row = 0; block == 0 && row < rows; ++row) {
      path_.normalize(x + (first + row) * length_, nullptr, length_, norm, band + row * stride);
    }
    fill_piece(first, rows, block, {band + block * kBlock, stride});
  });
}

void InputRows::fill(const Tile& tile, const uint16_t* x) const {
  alignas(64) float widened[kBandRows * kBlock];
  for_each_piece(tile, [&](Size first, Size rows, Size block) {
    for (Size row = 0; row < rows; ++row) {
      const uint16_t* from = x + (first + row) * length_ + block * kBlock;
      std::transform(from, from + block_length(block), widened + row * kBlock, from_half);
    }
    fill_piece(first, rows, block, {widened, kBlock});
  });
}

void InputRows::fill_piece(Size first, Size rows, Size block, Matrix<const float> x) const {
  const Size length = block_length(block), piece = first / kBandRows * blocks_ + block;
  if (quantized_) {
    return path_.quantize(x, int(rows), int(length), piece_values(piece), scales(piece),
                          rounded(block), outliers(piece));
  }
  for (Size row = 0; row < rows; ++row) {
    std::copy_n(x.data + row * x.stride, length,
                reinterpret_cast<float*>(piece_values(piece)) + row * kBlock);
  }
}

}  // namespace goboc
