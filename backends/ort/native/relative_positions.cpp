#include "relative_positions.h"

namespace goboc {

PositionPanels::PositionPanels(ThreadPool& pool, const Team& team, const CpuPath& path,
                               const float* table, PositionLayer layer, Size tokens, Scratch& room)
    : path_(path), buckets_(layer.buckets), width_(layer.linear->outputs()) {
  const Linear& linear = *layer.linear;
  const auto [lowest, highest] = std::minmax_element(buckets_ + 1 - tokens, buckets_ + tokens);
  const Size rows = Size(*highest - *lowest) + 1, panel = width_ * kPanelColumns;
  first_ = Size(*lowest);
  panels_ = count_of(rows, kPanelColumns);
  values_ = room.floats(panels_ * panel);
  std::fill_n(values_ + (panels_ - 1) * panel, panel, 0.0f);

  InputRows input(path, rows, linear.inputs(), linear.takes_int8());
  input.place_at(Scratch::of_call().reserve(input.bytes()));
  const RowParts bands(rows, rows, kBandRows);
  const Tiling tiles(rows, slab_rows(rows), width_, team.workers());
  const auto fill = [&](Size unit) {
    input.fill(bands.at(unit, linear.inputs()), table + first_ * linear.inputs());
  };
  const auto project = [&](Size unit) {
    const Tile tile = tiles[unit];
    const Matrix<float> from = linear.compute(input, tile);
    for (Size row = 0; row < tile.rows; ++row) {
      const Size place = tile.first_row + row;
      float* const to = values_ + place / kPanelColumns * panel +
                        tile.first_column * kPanelColumns + place % kPanelColumns;
      for (Size at = 0; at < tile.columns; ++at) {
        to[at * kPanelColumns] = from.data[row * from.stride + at];
      }
    }
  };
  team.run(pool, {{bands.units(), input.nanoseconds_to_fill(), 1, fill},
                  {tiles.units(), linear.nanoseconds(rows), 1, project}});
}

void PositionPanels::multiply(Matrix<const float> x, Size rows, Size column, Size depth,
                              float* products) const {
  std::fill_n(products, rows * stride(), 0.0f);
  for (Size panel = 0; panel < panels_; ++panel) {
    path_.matmul_floats(x, rows, values_ + (panel * width_ + column) * kPanelColumns, depth,
                        {products + panel * kPanelColumns, stride()});
  }
}

void RelativePositions::write_masks(const AttentionHead& head, Size first, const float* by_query,
                                    const float* by_key, float* to) const {
  const Size keys = head.key_count, step = head.mask_has_one_key ? 0 : 1;
  const Size key_stride = of_queries.stride();
  const float *mask = head.mask.data, scale = head.scale;
  for (Size query = first; query < first + head.query_count; ++query) {
    const float own = mask[query * step];
    for (Size key = 0; key < keys; ++key) {
      const float scores = by_query[of_keys.place(key - query)] +
                           by_key[key * key_stride + of_queries.place(key - query)];
      to[key] = scale * scores + std::min(own, mask[key * step]);
    }
    by_query += of_keys.stride();
    to += keys;
  }
}

}  // namespace goboc
