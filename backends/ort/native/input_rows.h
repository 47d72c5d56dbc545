// The input rows of a matmul, in the layout that the routines read: 8-bit quantized activations, or
// floats.
#pragma once

#include "tiling.h"

namespace goboc {

class InputRows {
 public:
  InputRows(const CpuPath& path, Size rows, Size length, bool quantized)
      : path_(path),
        rows_(rows),
        length_(length),
        blocks_(count_of(length, kBlock)),
        quantized_(quantized) {}

  Size rows() const { return rows_; }
  Size blocks() const { return blocks_; }
  bool quantized() const { return quantized_; }
  Size bytes() const { return values_bytes() + pieces() * side_bytes() + rounded_bytes(); }
  double nanoseconds_to_fill() const { return 15.0 * rows_ * blocks_; }

  // `memory` holds `bytes()`, aligned to a cache line.
  void place_at(uint8_t* memory) { memory_ = memory; }

  // Fills a tile of whole blocks from the whole matrix `x`, of floats or of halves. Its first row
  // starts a band.
  void fill(const Tile& tile, const float* x) const;
  void fill(const Tile& tile, const uint16_t* x) const;
  // The same for whole rows, which pass through the norm if there is one.
  void fill(const Tile& tile, const float* x, const Norm& norm) const;
  // Fills one block of up to a band of rows.
  void fill_piece(Size first, Size rows, Size block, Matrix<const float> x) const;

  QuantizedRows quants(Size first, Size rows) const {
    const Size piece = first / kBandRows * blocks_;
    return {piece_values(piece), scales(piece), rounded(0), rows};
  }
  // One block of the band that starts at `first`, here and below.
  const ActivationOutliers& outliers(Size first, Size block) const {
    return outliers(first / kBandRows * blocks_ + block);
  }
  Matrix<const float> floats(Size first, Size block) const {
    const uint8_t* values = piece_values(first / kBandRows * blocks_ + block);
    return {reinterpret_cast<const float*>(values), kBlock};
  }

 private:
  // A piece is one block of one band.
  Size pieces() const { return count_of(rows_, kBandRows) * blocks_; }
  int lanes() const { return rows_ == 1 ? 1 : kBandRows; }
  Size piece_bytes() const { return lanes() * kBlock * (quantized_ ? 1 : Size{sizeof(float)}); }
  Size values_bytes() const { return pieces() * piece_bytes(); }
  uint8_t* piece_values(Size piece) const { return memory_ + piece * piece_bytes(); }
  uint8_t* scales(Size piece) const { return memory_ + values_bytes() + piece * path_.scale_bytes; }
  ActivationOutliers& outliers(Size piece) const {
    return reinterpret_cast<ActivationOutliers*>(scales(pieces()))[piece];
  }
  Size side_bytes() const { return path_.scale_bytes + Size{sizeof(ActivationOutliers)}; }
  Size rounded_bytes() const { return rows_ == 1 ? blocks_ * kBlock * Size{sizeof(float)} : 0; }
  float* rounded(Size block) const {
    return rows_ == 1 ? reinterpret_cast<float*>(&outliers(0) + pieces()) + block * kBlock
                      : nullptr;
  }
  Size block_length(Size block) const;

  const CpuPath& path_;
  Size rows_, length_, blocks_;
  bool quantized_;
  uint8_t* memory_ = nullptr;
};

}  // namespace goboc
