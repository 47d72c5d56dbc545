// GoboAttention: Q, K and V from one quantized input, then every head, in one dispatch.
#include <numeric>

#include "chain.h"
#include "error.h"
#include "operands.h"
#include "ops/catalogue.h"
#include "packing.h"
#include "projections.h"
#include "scratch.h"

namespace goboc {
namespace {

// Examples that one dispatch handles. Their rows count from `x` and `y`.
struct Round {
  const Example* examples;
  Size count;
  bool only_picked;  // then `y` has a row for each example
  const float* x;
  float* y;

  Size rows() const { return examples[count - 1].first_row + examples[count - 1].rows; }

  // The first row of an example that a projection must compute, and the end of them.
  std::pair<Size, Size> needed(Size projection, const Example& example) const {
    const Size first = example.first_row;
    if (projection == kValues) return {first, first + example.open.count};
    if (example.open.is_lone) return {first, first};
    if (projection == kKeys) return {first, first + example.open.count};
    return queries(example);
  }
  std::pair<Size, Size> queries(const Example& example) const {
    if (only_picked) return {example.picked_row, example.picked_row + 1};
    return {example.first_row, example.first_row + example.rows};
  }

  // Calls `visit` with the parts of a tile that hold needed rows. Each starts a band.
  template <class Visit>
  void for_each_needed(const Tile& tile, Size projection, Visit visit) const {
    Tile part{tile.first_row, 0, tile.first_column, tile.columns};
    for (const Example* example = examples; example < examples + count; ++example) {
      auto [first, last] = needed(projection, *example);
      first = std::max(first, tile.first_row);
      last = std::min(last, tile.first_row + tile.rows);
      if (last <= first) continue;
      if (const Size band = first / kBandRows * kBandRows; band > part.first_row + part.rows) {
        if (part.rows) visit(part);
        part.first_row = band;
      }
      part.rows = last - part.first_row;
    }
    if (part.rows) visit(part);
  }
};

class Attention : public Op {
 public:
  Attention(const Node& node, const Settings& settings)
      : path_(settings.path),
        team_(settings.team),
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
    if (const Packing* packing = call.packing()) {
      run_packed(call, linears, x, *packing);
    } else {
      run_padded(call, linears, x);
    }
  }

 private:
  void run_packed(Call& call, const Linear* linears, const Tensor& x,
                  const Packing& packing) const {
    const Size count = Size(packing.examples.size()), rows = Size(x.shape.dims[1]);
    const Shape shape{3, {1, packing.only_picked ? count : rows, linears[0].outputs()}};
    const Round round{packing.examples.data(), count, packing.only_picked, x.floats(),
                      static_cast<float*>(call.output(shape))};
    if (rows == 0) return;
    run_round(call, linears, round, false, [&](Size example, Size, Size) {
      return Matrix<const float>{packing.mask.data() + round.examples[example].first_row, 0};
    });
  }

  void run_padded(Call& call, const Linear* linears, const Tensor& x) const {
    const Size batch = Size(x.shape.dims[0]), tokens = Size(x.shape.dims[1]);
    const Size inputs = linears[0].inputs(), width = linears[0].outputs();
    const AttentionMask mask(mask_.get(call), batch, heads_, tokens);
    float* y = static_cast<float*>(call.output({3, {batch, tokens, width}}));
    thread_local std::vector<Example> examples;
    for (Size done = 0, count; tokens > 0 && done < batch; done += count) {
      count = std::clamp<Size>(count_of(kSlabRows * team_.workers() / 2, tokens), 1, batch - done);
      examples.clear();
      for (Size at = 0; at < count; ++at) {
        const OpenKeys open = exact_ ? OpenKeys{tokens, false} : mask.open_keys(done + at);
        examples.push_back({at * tokens, tokens, open, 0});
      }
      const Round round{examples.data(), count, false, x.floats() + done * tokens * inputs,
                        y + done * tokens * width};
      run_round(call, linears, round, mask.has_one_key(), [&](Size example, Size head, Size query) {
        return mask.rows(done + example, head, query);
      });
    }
  }

  // `mask_of(example, head, query)` gives the rows of the mask from that query on.
  template <class MaskOf>
  void run_round(ThreadPool& pool, const Linear* linears, const Round& round, bool mask_has_one_key,
                 MaskOf mask_of) const {
    const Size rows = round.rows(), width = linears[0].outputs(), depth = width / heads_;
    const bool quantized = std::all_of(linears, linears + kProjections,
                                       [](const Linear& linear) { return linear.takes_int8(); });
    InputRows input(path_, rows, linears[0].inputs(), quantized);
    Projections projected(rows, width, depth);
    uint8_t* memory = Scratch::of_call().reserve(input.bytes() + projected.bytes());
    input.place_at(memory);
    projected.place_at(memory + input.bytes());
    double projecting = 0, attending = 0;  // nanoseconds
    Size most_queries = 1;
    for (const Example* example = round.examples; example < round.examples + round.count;
         ++example) {
      for (Size which = 0; which < kProjections; ++which) {
        const auto [first, last] = round.needed(which, *example);
        projecting += last > first ? linears[which].nanoseconds(last - first) : 0;
      }
      const auto [first, last] = round.needed(kQueries, *example);
      if (last > first)
        attending += 0.025 * (last - first + 8) * (example->open.count + 32) * width;
      most_queries = std::max(most_queries, last - first);
    }

    const int workers = team_.workers();
    const RowParts bands(rows, rows, kBandRows);
    const Tiling tiles(rows, slab_rows(rows), width, workers);
    // Units run from left to right, so a worker attends with the heads that it projected.
    const Size groups =
        width % tiles.width() ? 1 : std::gcd(std::gcd(heads_, tiles.across()), Size{workers});
    // Heads are cut by queries only when there are too few to share evenly.
    const Size all_heads = round.count * heads_;
    const Size cuts = all_heads % workers ? count_of(4 * workers, all_heads) : 1;
    const Size parts = std::min(cuts, count_of(most_queries, kQueryRows));

    const auto fill_input = [&](Size unit) {
      input.fill(bands.at(unit, linears[0].inputs()), round.x);
    };
    const auto project = [&](Size unit) {
      const Size place = unit / kProjections;
      const Tile tile = tiles.at(place % tiles.slabs(), place / tiles.slabs());
      const Size which = unit % kProjections;
      round.for_each_needed(tile, which, [&](const Tile& part) {
        projected.fill(which, linears[which], input, part);
      });
    };
    const auto attend = [&](Size unit) {
      const Size number = unit / parts % round.count, head = unit / parts / round.count;
      const Example& example = round.examples[number];
      auto [first, last] = round.queries(example);
      const Size queries = round_up(count_of(last - first, parts), kQueryRows);
      first += unit % parts * queries;
      if (first >= last) return;
      const Size column = head * depth, out_row = round.only_picked ? number : first;
      const AttentionHead work{projected.from(kQueries, first, column),
                               projected.from(kKeys, example.first_row, column),
                               projected.from(kValues, example.first_row, column),
                               mask_of(number, head, first - example.first_row),
                               mask_has_one_key,
                               {round.y + out_row * width + column, width},
                               std::min(queries, last - first),
                               example.open.count,
                               depth,
                               scale_,
                               nan_to_zero_};
      example.open.is_lone ? attend_lone_key(work) : attend_head(work);
    };
    team_.run(pool, {{bands.units(), input.nanoseconds_to_fill(), 1, fill_input},
                     {tiles.units() * kProjections, projecting, 1, project},
                     {all_heads * parts, attending, groups, attend}});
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
  const Team& team_;
  bool exact_;
  WeightOperand weights_[kProjections];
  Operand biases_[kProjections], mask_;
  Size heads_;
  float scale_;
  bool nan_to_zero_;
};

}  // namespace

std::unique_ptr<Op> make_attention(const Node& node, const Settings& settings) {
  return std::make_unique<Attention>(node, settings);
}

}  // namespace goboc
