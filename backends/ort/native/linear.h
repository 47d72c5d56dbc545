// x · Wᵀ + bias, a tile at a time, in 8 bits or in float.
#pragma once

#include "input_rows.h"
#include "op.h"
#include "tiling.h"
#include "weight.h"

namespace goboc {

class Linear {
 public:
  // `bias` may be absent. `transposed` gives x · W, which is always computed in float.
  Linear(const CpuPath& path, const Weight& weight, const Tensor& bias, bool transposed = false);

  // Some of the outputs, as a layer of their own. Throws unless they start a panel.
  Linear part(Size first, Size outputs) const;

  Size inputs() const { return transposed_ ? weight_->rows() : weight_->columns(); }
  Size outputs() const { return outputs_; }
  bool takes_int8() const { return weight_->takes_int8() && !transposed_; }
  double nanoseconds(Size rows) const { return 0.005 * inputs() * outputs() * (rows + 1); }

  // Computes a tile, at most a block wide, in the worker's scratch.
  Matrix<float> compute(const InputRows& x, const Tile& tile) const;
  // Computes it in `out`, which has room for whole panels.
  void compute(const InputRows& x, const Tile& tile, Matrix<float> out) const;

 private:
  Size panel_bytes() const;
  // Below, a tile's columns count in the whole weight.
  Tile in_weight(const Tile& tile) const;
  void compute(const InputRows& x, const Tile& tile, Matrix<float> out, uint8_t* panel) const;
  void add_activation_outliers(const InputRows& x, const Tile& tile, Matrix<float> out) const;
  void read_bias(const Tile& tile, float* to) const;
  void matmul_floats(const InputRows& x, const Tile& tile, Matrix<float> out, float* panel) const;
  void fill_panel(Size column, Size block, float* panel) const;
  void fill_transposed_panel(Size column, Size block, float* panel) const;

  const CpuPath* path_;
  const Weight* weight_;
  const void* bias_;
  bool half_bias_, transposed_;
  Size first_output_ = 0, outputs_;
};

}  // namespace goboc
