#include "chain.h"

#include "error.h"
#include "scratch.h"

namespace goboc {
namespace {

constexpr Size kNormRows = 8;

void write_tile(const Linear& linear, const InputRows& x, const Tile& tile, float* y) {
  const Matrix<float> to{y + tile.first_row * linear.outputs() + tile.first_column,
                         linear.outputs()};
  if (tile.columns % kPanelColumns == 0) return linear.compute(x, tile, to);
  const Matrix<float> from = linear.compute(x, tile);
  for (Size row = 0; row < tile.rows; ++row) {
    std::copy_n(from.data + row * from.stride, tile.columns, to.data + row * to.stride);
  }
}

void write_tile(const Linear& linear, const InputRows& x, const Tile& tile, uint16_t* y) {
  const Matrix<float> from = linear.compute(x, tile);
  for (Size row = 0; row < tile.rows; ++row) {
    const float* values = from.data + row * from.stride;
    std::transform(values, values + tile.columns,
                   y + (tile.first_row + row) * linear.outputs() + tile.first_column, to_half);
  }
}

void write_hidden(const Chain& chain, const InputRows& x, const Tile& tile,
                  const InputRows& hidden) {
  constexpr Size kGateStride = kBlock + 16;
  float* gate = nullptr;
  if (chain.gate) {
    gate = Scratch::beside_worker().floats(tile.rows * kGateStride);
    chain.gate->compute(x, tile, {gate, kGateStride});
  }
  const Matrix<float> values = chain.first->compute(x, tile);
  for (Size row = 0; row < tile.rows; row += kBandRows) {
    const Size rows = std::min<Size>(tile.rows - row, kBandRows);
    float* band = values.data + row * values.stride;
    chain.path.activate(chain.activation, {band, values.stride},
                        {gate ? gate + row * kGateStride : nullptr, kGateStride}, rows,
                        round_up(tile.columns, kPanelColumns));
    hidden.fill_piece(tile.first_row + row, rows, tile.first_column / kBlock,
                      {band, values.stride});
  }
}

void add_residual(const Tile& tile, Size width, const float* residual, float* y) {
  for (Size row = tile.first_row; row < tile.first_row + tile.rows; ++row) {
    const Size first = row * width + tile.first_column;
    for (Size at = first; at < first + tile.columns; ++at) y[at] += residual[at];
  }
}

void normalize_rows(const Chain& chain, const Tile& part, const float* residual, float* y) {
  const Size width = part.columns;
  for (Size row = part.first_row; row < part.first_row + part.rows; ++row) {
    float* const values = y + row * width;
    if (chain.branch.gamma) chain.path.normalize(values, nullptr, width, chain.branch, values);
    if (chain.post.gamma) {
      const float* other = residual ? residual + row * width : nullptr;
      chain.path.normalize(values, other, width, chain.post, values);
    } else if (residual) {
      add_residual({row, 1, 0, width}, width, residual, y);
    }
  }
}

// A slab's rows pass through every phase without waiting for another slab.
template <class Value>
void run_round(const Chain& chain, ThreadPool& pool, const Team& team, int workers, Size rows,
               const Value* x, const float* residual, Value* y) {
  const Linear &last = chain.last, &entry = chain.first ? *chain.first : last;
  const Size outputs = last.outputs(), slab = slab_rows(rows, workers);
  const bool takes_int8 = entry.takes_int8() && (!chain.gate || chain.gate->takes_int8());
  InputRows input(chain.path, rows, entry.inputs(), takes_int8);
  InputRows hidden(chain.path, rows, chain.first ? last.inputs() : 0, last.takes_int8());
  uint8_t* memory = Scratch::of_call().reserve(input.bytes() + hidden.bytes());
  input.place_at(memory);
  hidden.place_at(memory + input.bytes());
  const RowParts parts(rows, slab, kBandRows), norm_parts(rows, slab, kNormRows);
  const Tiling hidden_tiles(rows, slab, chain.first ? last.inputs() : 0);
  const Tiling tiles(rows, slab, outputs, workers);
  constexpr bool kIsFloat = std::is_same_v<Value, float>;
  const bool normalizes = chain.branch.gamma || chain.post.gamma;

  const auto fill_input = [&](Size unit) {
    if constexpr (kIsFloat) {
      input.fill(parts.at(unit, entry.inputs()), x, chain.pre);
    } else {
      input.fill(parts.at(unit, entry.inputs()), x);
    }
  };
  const auto fill_hidden = [&](Size unit) {
    write_hidden(chain, input, hidden_tiles[unit], hidden);
  };
  const auto fill_output = [&](Size unit) {
    write_tile(last, chain.first ? hidden : input, tiles[unit], y);
    if constexpr (kIsFloat) {
      if (residual && !normalizes) add_residual(tiles[unit], outputs, residual, y);
    }
  };
  const auto normalize = [&]([[maybe_unused]] Size unit) {
    if constexpr (kIsFloat) normalize_rows(chain, norm_parts.at(unit, outputs), residual, y);
  };
  const Size slabs = tiles.slabs();
  team.run(pool, {{parts.units(), input.nanoseconds_to_fill(), slabs, fill_input},
                  {hidden_tiles.units(), entry.nanoseconds(rows), slabs, fill_hidden},
                  {tiles.units(), last.nanoseconds(rows), slabs, fill_output},
                  {normalizes ? norm_parts.units() : 0, 0.15 * rows * outputs, slabs, normalize}});
}

template <class Value>
void run_rounds(const Chain& chain, Call& call, const Team& team, const Tensor& x, void* y) {
  const Size rows = x.shape.product(x.shape.rank - 1);
  const Size inputs = Size(x.shape.dims[x.shape.rank - 1]), outputs = chain.last.outputs();
  for (Size done = 0, count; done < rows; done += count) {
    const int workers = team.workers();
    count = std::min(rows - done, rows_in_round(rows - done, workers));
    run_round(chain, call, team, workers, count, static_cast<const Value*>(x.data) + done * inputs,
              chain.residual ? chain.residual->floats() + done * outputs : nullptr,
              static_cast<Value*>(y) + done * outputs);
  }
}

}  // namespace

void check_input(const Tensor& x, const Linear& linear) {
  require(x.shape.rank > 0, "the input must not be a scalar");
  const int64_t given = x.shape.dims[x.shape.rank - 1];
  if (given == linear.inputs()) return;
  throw Error("the input's last dimension is " + std::to_string(given) + ", and the weight takes " +
              std::to_string(linear.inputs()));
}

void Chain::run(Call& call, const Team& team, const Tensor& x) const {
  check_input(x, first ? *first : last);
  require(!first || first->outputs() == last.inputs(), "the two weights do not fit together");
  require(!gate || (gate->inputs() == first->inputs() && gate->outputs() == first->outputs()),
          "the gate must have the shape of the first weight");
  Shape shape = x.shape;
  shape.dims[shape.rank - 1] = last.outputs();
  require(!residual || (residual->shape.rank == shape.rank &&
                        std::equal(shape.dims, shape.dims + shape.rank, residual->shape.dims)),
          "the residual must have the output's shape");
  void* y = call.output(shape);
  if (x.type == Type::kFloat16) {
    run_rounds<uint16_t>(*this, call, team, x, y);
  } else {
    run_rounds<float>(*this, call, team, x, y);
  }
}

}  // namespace goboc
