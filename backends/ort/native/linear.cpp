#include "linear.h"

#include <utility>

#include "error.h"
#include "scratch.h"

namespace goboc {
namespace {

// Not a power of two, so that a tile's rows spread over the cache's sets.
constexpr Size kTileStride = kBlock + 16;

}  // namespace

Linear::Linear(const CpuPath& path, const Weight& weight, const Tensor& bias, bool transposed)
    : path_(&path),
      weight_(&weight),
      bias_(bias.data),
      half_bias_(bias.type == Type::kFloat16),
      transposed_(transposed),
      outputs_(transposed ? weight.columns() : weight.rows()) {
  require(bias.type == Type::kAbsent || bias.size() == outputs(),
          "the bias needs one value for each output");
}

Linear Linear::part(Size first, Size outputs) const {
  require(first % kPanelColumns == 0, "the parts of a packed weight must be multiples of 32 wide");
  Linear part = *this;
  part.first_output_ += first;
  part.outputs_ = outputs;
  return part;
}

Tile Linear::in_weight(const Tile& tile) const {
  return {tile.first_row, tile.rows, first_output_ + tile.first_column, tile.columns};
}

Size Linear::panel_bytes() const {
  const Size levels = weight_->view().groups * kGroupColumns * (weight_->view().wide ? 2 : 1);
  return std::max<Size>(levels, kBlock * sizeof(float)) * kPanelColumns;
}

Matrix<float> Linear::compute(const InputRows& x, const Tile& tile) const {
  const Size out_bytes = tile.rows * kTileStride * sizeof(float);
  uint8_t* memory = Scratch::of_worker().reserve(panel_bytes() + out_bytes);
  const Matrix<float> out{reinterpret_cast<float*>(memory + panel_bytes()), kTileStride};
  compute(x, in_weight(tile), out, memory);
  return out;
}

void Linear::compute(const InputRows& x, const Tile& tile, Matrix<float> out) const {
  compute(x, in_weight(tile), out, Scratch::of_worker().reserve(panel_bytes()));
}

void Linear::compute(const InputRows& x, const Tile& tile, Matrix<float> out,
                     uint8_t* panel) const {
  alignas(64) float bias[kBlock];
  read_bias(tile, bias);
  if (x.quantized()) {
    const QuantizedRows quants = x.quants(tile.first_row, tile.rows);
    if (quants.rounded) {
      for (Size at = 0, columns; at < tile.columns; at += columns) {
        const Size column = tile.first_column + at;
        columns = std::min(tile.columns - at, kBlock - column % kBlock);
        path_->matvec_int8(quants, weight_->view(), column, columns, bias + at, out.data + at);
      }
    } else {
      for (Size at = 0; at < tile.columns; at += kPanelColumns) {
        path_->matmul_int8(quants, weight_->view(), tile.first_column + at, bias + at,
                           {out.data + at, out.stride}, panel);
      }
    }
    return add_activation_outliers(x, tile, out);
  }
  for (Size row = 0; row < tile.rows; ++row) {
    std::copy_n(bias, round_up(tile.columns, kPanelColumns), out.data + row * out.stride);
  }
  matmul_floats(x, tile, out, reinterpret_cast<float*>(panel));
}

void Linear::add_activation_outliers(const InputRows& x, const Tile& tile,
                                     Matrix<float> out) const {
  // Outliers mostly keep to a few channels, so the columns of the weight that they meet are cached.
  constexpr Size kCached = 17;
  alignas(64) float columns[kCached][kBlock];
  Size cached[kCached];
  std::fill_n(cached, kCached, -1);
  for (Size band = 0; band < tile.rows; band += kBandRows) {
    for (Size block = 0; block < x.blocks(); ++block) {
      const ActivationOutliers& outliers = x.outliers(tile.first_row + band, block);
      for (int at = 0; at < outliers.count; ++at) {
        const auto [row, place, value] = outliers.entries[at];
        if (band + row >= tile.rows) break;
        const Size input = block * kBlock + place;
        float* const column = columns[input % kCached];
        if (std::exchange(cached[input % kCached], input) != input) {
          path_->expand_input(weight_->view(), input, tile.first_column, tile.columns, column);
        }
        float* const to = out.data + (band + row) * out.stride;
        for (Size output = 0; output < tile.columns; ++output) to[output] += value * column[output];
      }
    }
  }
}

void Linear::read_bias(const Tile& tile, float* to) const {
  const Size given = bias_ ? tile.columns : 0;
  if (bias_ && half_bias_) {
    const uint16_t* from = static_cast<const uint16_t*>(bias_) + tile.first_column;
    std::transform(from, from + given, to, from_half);
  } else if (bias_) {
    std::copy_n(static_cast<const float*>(bias_) + tile.first_column, given, to);
  }
  std::fill(to + given, to + round_up(tile.columns, kPanelColumns), 0.0f);
}

void Linear::matmul_floats(const InputRows& x, const Tile& tile, Matrix<float> out,
                           float* panel) const {
  for (Size block = 0; block < x.blocks(); ++block) {
    const Size depth = std::min<Size>(inputs() - block * kBlock, kBlock);
    for (Size at = 0; at < tile.columns; at += kPanelColumns) {
      if (transposed_) {
        fill_transposed_panel(tile.first_column + at, block, panel);
      } else {
        fill_panel(tile.first_column + at, block, panel);
      }
      for (Size row = 0; row < tile.rows; row += kBandRows) {
        path_->matmul_floats(x.floats(tile.first_row + row, block),
                             std::min<Size>(tile.rows - row, kBandRows), panel, depth,
                             {out.data + row * out.stride + at, out.stride});
      }
    }
  }
}

void Linear::fill_panel(Size column, Size block, float* panel) const {
  path_->expand(weight_->view(), column, block, panel);
  const Size end = std::min(column + kPanelColumns, weight_->rows());
  for (Size strip = column / kStripRows; strip * kStripRows < end; ++strip) {
    weight_->visit_outliers(strip, block, block + 1, [&](Size output, Size input, float value) {
      panel[input % kBlock * kPanelColumns + output - column] = value;
    });
  }
}

void Linear::fill_transposed_panel(Size column, Size block, float* panel) const {
  const Size count = std::min<Size>(outputs() - column, kPanelColumns);
  const Size end = std::min((block + 1) * kBlock, inputs());
  for (Size input = block * kBlock; input < end; ++input, panel += kPanelColumns) {
    weight_->read_row(input, column, count, panel);
    std::fill(panel + count, panel + kPanelColumns, 0.0f);
  }
}

}  // namespace goboc
