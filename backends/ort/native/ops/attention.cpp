// GoboAttention: Q, K and V from one quantized input, then every head, in one dispatch.
#include <numeric>

#include "attention_mask.h"
#include "chain.h"
#include "error.h"
#include "operands.h"
#include "ops/catalogue.h"
#include "projections.h"
#include "scratch.h"

namespace goboc {
namespace {

// The leading rows of an example that a projection must compute.
Size rows_needed(Size projection, OpenKeys open, Size tokens) {
  if (open.is_lone && projection != kValues) return 0;
  return projection == kQueries ? tokens : open.count;
}

// Calls `visit` with the parts of a tile that hold needed rows. Each starts a band.
template <class Visit>
void for_each_needed(const Tile& tile, Size projection, const OpenKeys* open, Size tokens,
                     Visit visit) {
  const Size end = tile.first_row + tile.rows;
  Tile part{tile.first_row, 0, tile.first_column, tile.columns};
  for (Size example = tile.first_row / tokens; example * tokens < end; ++example) {
    const Size first = std::max(example * tokens, tile.first_row);
    const Size last =
        std::min(example * tokens + rows_needed(projection, open[example], tokens), end);
    if (last <= first) continue;
    if (const Size band = first / kBandRows * kBandRows; band > part.first_row + part.rows) {
      if (part.rows) visit(part);
      part.first_row = band;
    }
    part.rows = last - part.first_row;
  }
  if (part.rows) visit(part);
}

class Attention : public Op {
 public:
  Attention(const Node& node, const Settings& settings)
      : path_(settings.path),
        exact_(settings.exact),
        weights_{{node, 1, settings}, {node, 2, settings}, {node, 3, settings}},
        biases_{{node, 4}, {node, 5}, {node, 6}},
        mask_(node, 7),
        heads_(Size(node.integer("heads"))),
        scale_(node.real("scale")),
        nan_to_zero_(node.integer("nan_to_zero") != 0) {
    require(heads_ > 0, "heads must be positive");
  }

  void run(Call& call) const override {
    const std::shared_ptr<const Weight> weights[] = {weights_[0].get(call), weights_[1].get(call),
                                                     weights_[2].get(call)};
    const Linear linears[] = {{path_, *weights[0], biases_[0].get(call)},
                              {path_, *weights[1], biases_[1].get(call)},
                              {path_, *weights[2], biases_[2].get(call)}};
    const Tensor x = call.input(0);
    const Size width = linears[0].outputs();
    require(x.shape.rank == 3, "the input must be [batch, tokens, features]");
    for (const Linear& linear : linears) {
      check_input(x, linear);
      require(linear.outputs() == width && width % heads_ == 0,
              "the three weights need one shape, which the heads divide");
    }
    const Size examples = Size(x.shape.dims[0]), tokens = Size(x.shape.dims[1]);
    const AttentionMask mask(mask_.get(call), examples, heads_, tokens);
    Shape shape = x.shape;
    shape.dims[2] = width;
    float* y = static_cast<float*>(call.output(shape));
    for (Size done = 0, count; tokens > 0 && done < examples; done += count) {
      count =
          std::clamp<Size>(count_of(kSlabRows * team_.workers() / 2, tokens), 1, examples - done);
      run_round(call, linears, mask, done, count, tokens,
                x.floats() + done * tokens * linears[0].inputs(), y + done * tokens * width);
    }
  }

 private:
  void run_round(ThreadPool& pool, const Linear* linears, const AttentionMask& mask,
                 Size first_example, Size examples, Size tokens, const float* x, float* y) const {
    const Size rows = examples * tokens, width = linears[0].outputs(), depth = width / heads_;
    const bool quantized = std::all_of(linears, linears + kProjections,
                                       [](const Linear& linear) { return linear.takes_int8(); });
    InputRows input(path_, rows, linears[0].inputs(), quantized);
    Projections projected(rows, width, depth);
    const Size open_at = input.bytes() + projected.bytes();
    uint8_t* memory = Scratch::of_call().reserve(open_at + examples * Size{sizeof(OpenKeys)});
    input.place_at(memory);
    projected.place_at(memory + input.bytes());
    auto* const open = reinterpret_cast<OpenKeys*>(memory + open_at);
    double projecting = 0, attending = 0;  // nanoseconds
    for (Size example = 0; example < examples; ++example) {
      open[example] = exact_ ? OpenKeys{tokens, false} : mask.open_keys(first_example + example);
      for (Size which = 0; which < kProjections; ++which) {
        const Size needed = rows_needed(which, open[example], tokens);
        projecting += needed ? linears[which].nanoseconds(needed) : 0;
      }
      if (!open[example].is_lone)
        attending += 0.025 * (tokens + 8) * (open[example].count + 32) * width;
    }

    const int workers = team_.workers();
    const RowParts bands(rows, rows, kBandRows);
    const Tiling tiles(rows, slab_rows(rows), width, workers);
    // Units run from left to right, so a worker attends with the heads that it projected.
    const Size groups =
        width % tiles.width() ? 1 : std::gcd(std::gcd(heads_, tiles.across()), Size{workers});
    // Heads are cut by queries only when there are too few to share evenly.
    const Size cuts = examples * heads_ % workers ? count_of(4 * workers, examples * heads_) : 1;
    const Size queries = round_up(count_of(tokens, cuts), kQueryRows);
    const Size parts = count_of(tokens, queries);

    const auto fill_input = [&](Size unit) { input.fill(bands.at(unit, linears[0].inputs()), x); };
    const auto project = [&](Size unit) {
      const Size place = unit / kProjections;
      const Tile tile = tiles.at(place % tiles.slabs(), place / tiles.slabs());
      const Size which = unit % kProjections;
      for_each_needed(tile, which, open, tokens, [&](const Tile& part) {
        projected.fill(which, linears[which], input, part);
      });
    };
    const auto attend = [&](Size unit) {
      const Size first = unit % parts * queries, example = unit / parts % examples;
      const Size head = unit / parts / examples;
      const Size row = example * tokens, column = head * depth;
      const AttentionHead work{projected.from(kQueries, row + first, column),
                               projected.from(kKeys, row, column),
                               projected.from(kValues, row, column),
                               mask.rows(first_example + example, head, first),
                               mask.has_one_key(),
                               {y + (row + first) * width + column, width},
                               std::min(queries, tokens - first),
                               open[example].count,
                               depth,
                               scale_,
                               nan_to_zero_};
      open[example].is_lone ? attend_lone_key(work) : attend_head(work);
    };
    team_.run(pool, {{bands.units(), input.nanoseconds_to_fill(), 1, fill_input},
                     {tiles.units() * kProjections, projecting, 1, project},
                     {examples * heads_ * parts, attending, groups, attend}});
  }

  // Any score gives a lone key all the weight, so its value stands in for Q and K. The result is
  // then rounded as if the other keys had been scored too.
  void attend_lone_key(const AttentionHead& head) const {
    AttentionHead first = head;
    first.queries = first.keys = head.values;
    first.query_count = 1;
    attend_head(first);
    for (Size query = 1; query < head.query_count; ++query) {
      std::copy_n(head.context.data, head.depth, head.context.data + query * head.context.stride);
    }
  }

  void attend_head(const AttentionHead& head) const {
    const Size keys = round_up(head.key_count, kPanelColumns);
    const Size depth = round_up(head.depth, kPanelColumns);
    const Size floats = (2 * depth + kQueryRows + 3) * keys + kQueryRows * depth;
    uint8_t* scratch = Scratch::of_worker().reserve(floats * Size{sizeof(float)});
    (exact_ ? path_.attend_exactly : path_.attend)(head, reinterpret_cast<float*>(scratch));
  }

  const CpuPath& path_;
  bool exact_;
  WeightOperand weights_[kProjections];
  Operand biases_[kProjections], mask_;
  Size heads_;
  float scale_;
  bool nan_to_zero_;
  Team team_;
};

}  // namespace

std::unique_ptr<Op> make_attention(const Node& node, const Settings& settings) {
  return std::make_unique<Attention>(node, settings);
}

}  // namespace goboc
