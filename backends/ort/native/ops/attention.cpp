// GoboMultiHeadAttention and its special case, GoboAttention: their operands, and their rounds.
#include "attention_round.h"
#include "chain.h"
#include "named_operands.h"
#include "ops/catalogue.h"
#include "token_batch.h"

namespace goboc {
namespace {

// DeBERTa's table of positions, with a layer and buckets for the keys' and for the queries'.
class PositionOperands {
 public:
  PositionOperands(const Node& node, const Settings& settings, OperandNames& names)
      : settings_(settings),
        table_(node, names.optional("positions")),
        layers_{{node, settings, names, "pk"}, {node, settings, names, "pq"}} {
    require(!layers_[0] == !table_ && !layers_[1] == !table_, kWrongOperands);
    if (!table_) return;
    for (const char* name : {"key_buckets", "query_buckets"}) {
      buckets_.emplace_back(node, names.required(name));
    }
  }

  explicit operator bool() const { return bool(table_); }

  // Valid until the thread's next call of this.
  std::optional<RelativePositions> get(Call& call, Size width, Size tokens) const {
    if (!table_) return std::nullopt;
    return RelativePositions{panels(call, 0, width, tokens), panels(call, 1, width, tokens)};
  }

 private:
  PositionPanels panels(Call& call, int side, Size width, Size tokens) const {
    thread_local Scratch rooms[2];
    const Tensor table = table_.get(call), buckets = buckets_[side].get(call);
    const HeldLinear layer = layers_[side].get(call);
    check_input(table, *layer.get());
    require(layer->outputs() == width, "the layers of the positions must be as wide as Q");
    require(buckets.type == Type::kInt64 && buckets.size() % 2 && buckets.size() >= 2 * tokens - 1,
            "buckets must be 2 * tokens - 1 of int64");
    const auto* first = static_cast<const int64_t*>(buckets.data);
    const int64_t rows = table.size() / layer->inputs();
    require(std::all_of(first, first + buckets.size(),
                        [&](int64_t row) { return row >= 0 && row < rows; }),
            "a bucket is out of range for the positions");
    const PositionLayer given{layer.get(), first + buckets.size() / 2};
    return {call, settings_.team, settings_.path, table.floats(), given, tokens, rooms[side]};
  }

  Settings settings_;
  FloatOperand table_;
  LinearOperands layers_[2];
  std::vector<Operand> buckets_;
};

class Attention : public Op {
 public:
  Attention(const Node& node, const Settings& settings, OperandNames names,
            const AttentionForm& form, NormForm norm)
      : settings_(settings),
        form_(form),
        x_(node, names.required("x")),
        memory_(node, names.optional("memory")),
        mask_(node, names.required("mask")),
        distances_(node, names.optional("distances")),
        cos_(node, names.optional("cos")),
        sin_(node, names.optional("sin")),
        packed_(node, settings, names, "qkv"),
        linears_{{node, settings, names, "q"},
                 {node, settings, names, "k"},
                 {node, settings, names, "v"}},
        input_norm_(node, names, "pre_", norm),
        query_norm_(node, names, "q_", norm),
        key_norm_(node, names, "k_", norm),
        positions_(node, settings, names) {
    names.require_all_taken();
    require(form.heads > 0, "heads must be positive");
    require(form.key_heads > 0 && form.heads % form.key_heads == 0, "kv_heads must divide heads");
    for (const LinearOperands& each : linears_) require(!each != !packed_, kWrongOperands);
    require(!cos_ == !sin_ && !(cos_ && memory_), kWrongOperands);
    require(!positions_ || !(memory_ || distances_ || form.has_window), kWrongOperands);
  }

  bool counts_distances() const override { return form_.has_window || distances_ || positions_; }

  void run(Call& call) const override {
    const Tensor x = x_.get(call), memory = memory_ ? memory_.get(call) : x;
    require(x.shape.rank == 3 && memory.shape.rank == 3,
            "the input must be [batch, tokens, features]");
    require(memory.shape.dims[0] == x.shape.dims[0], "queries and keys differ in batch size");
    const std::array<HeldLinear, kRoles> linears = read_linears(call);
    AttentionForm form = form_;
    if (form.depth == 0) form.depth = linears[kQueries]->outputs() / form.heads;
    for (int role = 0; role < kRoles; ++role) {
      check_input(role == kQueries ? x : memory, *linears[role].get());
      const Size outputs = linears[role]->outputs();
      require(form.depth > 0 && outputs % form.depth == 0 &&
                  outputs / form.depth == (role == kQueries ? form.heads : form.key_heads),
              "the three weights need one shape, which the heads divide");
    }
    const Tensor cos = cos_.get(call), sin = sin_.get(call);
    const Size rotated = cos_ ? cos.shape.last() : 0;
    require(!cos_ || (sin.shape.last() == rotated && rotated % 2 == 0 && rotated <= form.depth),
            "cos and sin need one even width, at most a head's");
    AttentionLayer layer{settings_.path,
                         settings_.team,
                         settings_.exact,
                         form,
                         {linears[0].get(), linears[1].get(), linears[2].get()},
                         input_norm_.get(call, x.shape.last()),
                         query_norm_.get(call, form.depth),
                         key_norm_.get(call, form.depth),
                         rotated,
                         {},
                         nullptr};
    if (const Packing* packing = call.packing()) {
      require(!memory_, kWrongOperands);
      run_packed(call, layer, x, cos, sin, *packing);
    } else {
      run_padded(call, layer, x, memory, cos, sin);
    }
  }

 private:
  std::array<HeldLinear, kRoles> read_linears(Call& call) const {
    if (!packed_) return {linears_[0].get(call), linears_[1].get(call), linears_[2].get(call)};
    const HeldLinear all = packed_.get(call);
    const Size heads = form_.heads + 2 * form_.key_heads, depth = all->outputs() / heads;
    require(all->outputs() % heads == 0, "the heads must divide the packed weight");
    const Size queries = form_.heads * depth, keys = form_.key_heads * depth;
    return {all.part(0, queries), all.part(queries, keys), all.part(queries + keys, keys)};
  }

  Matrix<const float> read_distances(Call& call, Size tokens) const {
    if (!distances_) return {};
    const Tensor table = distances_.get(call);
    const Size columns = table.shape.last();
    require(table.shape.rank == 2 && table.shape.dims[0] == form_.heads && columns % 2 == 1 &&
                columns >= 2 * tokens - 1,
            "distances must be [heads, 2 * tokens - 1]");
    return {table.floats() + columns / 2, columns};
  }

  void run_packed(Call& call, AttentionLayer& layer, const Tensor& x, const Tensor& cos,
                  const Tensor& sin, const Packing& packing) const {
    const Size count = Size(packing.examples.size()), rows = Size(x.shape.dims[1]);
    const Shape shape{3, {1, packing.only_picked ? count : rows, layer.linears[0]->outputs()}};
    const AttentionRound round{packing.examples.data(),
                               count,
                               packing.only_picked,
                               x.floats(),
                               static_cast<float*>(call.output(shape)),
                               {cos.floats(), 0, layer.rotated},
                               {sin.floats(), 0, layer.rotated},
                               packing.mask.data()};
    if (rows == 0) return;
    Size longest = 0;
    for (const Example& example : packing.examples) longest = std::max(longest, example.rows);
    layer.distances = read_distances(call, longest);
    const auto positions = positions_.get(call, shape.last(), longest);
    layer.positions = positions ? &*positions : nullptr;
    attend(call, layer, round);
  }

  void run_padded(Call& call, AttentionLayer& layer, const Tensor& x, const Tensor& memory,
                  const Tensor& cos, const Tensor& sin) const {
    const Size batch = Size(x.shape.dims[0]), tokens = Size(x.shape.dims[1]);
    const Size keys = Size(memory.shape.dims[1]), width = layer.linears[0]->outputs();
    const AttentionMask mask(mask_.get(call), batch, form_.heads, tokens, keys);
    float* y = static_cast<float*>(call.output({3, {batch, tokens, width}}));
    if (tokens == 0 || keys == 0) return void(std::fill_n(y, batch * tokens * width, 0.0f));
    layer.distances = read_distances(call, std::max(tokens, keys));
    require(!positions_ || mask.has_one_query(),
            "with positions, the mask must be one for all queries");
    const auto positions = positions_.get(call, width, tokens);
    layer.positions = positions ? &*positions : nullptr;
    const Size most = count_of(kSlabRows * settings_.team.workers() / 2, std::max(tokens, keys));
    thread_local std::vector<Example> examples;
    for (Size done = 0, count; done < batch; done += count) {
      count = std::min(most, batch - done);
      examples.clear();
      for (Size at = 0; at < count; ++at) {
        const OpenKeys open = settings_.exact ? OpenKeys::all(keys) : mask.open_keys(done + at);
        examples.push_back({at * tokens, tokens, open, 0});
      }
      attend(call, layer,
             {examples.data(), count, false, x.floats() + done * tokens * x.shape.last(),
              y + done * tokens * width, table_from(cos, done, batch, tokens),
              table_from(sin, done, batch, tokens), nullptr, &mask, done,
              memory_ ? memory.floats() + done * keys * memory.shape.last() : nullptr, keys});
    }
  }

  static RotaryTable table_from(const Tensor& table, Size example, Size batch, Size tokens) {
    if (table.type == Type::kAbsent) return {};
    const ByToken layout(table, true);
    require((layout.batch() == 1 || layout.batch() == batch) &&
                (layout.tokens() == 1 || layout.tokens() == tokens),
            "cos and sin do not broadcast to [batch, tokens, width]");
    const Size width = table.shape.last(), by_row = layout.at(0, 1) * width;
    // Rows count through the round, so each example takes back those before it.
    return {table.floats() + layout.at(example, 0) * width,
            layout.at(1, 0) * width - tokens * by_row, by_row};
  }

  Settings settings_;
  AttentionForm form_;
  FloatOperand x_, memory_, mask_, distances_, cos_, sin_;
  LinearOperands packed_, linears_[kRoles];
  NormOperands input_norm_, query_norm_, key_norm_;
  PositionOperands positions_;
};

Size count_attribute(const Node& node, const char* name) {
  const int64_t count = node.integer(name);
  require(count <= Window::kEndless, "an attribute is too large; compile the model again");
  return Size(count);
}

AttentionForm plain_form(const Node& node) {
  const Size heads = count_attribute(node, "heads");
  return {heads, heads, 0, node.real("scale"), node.integer("nan_to_zero") != 0};
}

}  // namespace

std::unique_ptr<Op> make_multi_head_attention(const Node& node, const Settings& settings) {
  AttentionForm form = plain_form(node);
  form.key_heads = count_attribute(node, "kv_heads");
  form.depth = count_attribute(node, "depth");
  form.rotary = named<RotaryLayout>("rotary layout", node.text("rotary"), {"halves", "pairs"});
  const Size before = count_attribute(node, "before"), after = count_attribute(node, "after");
  if (before >= 0) form.window.first = -before;
  if (after >= 0) form.window.last = after;
  form.has_window = before >= 0 || after >= 0;
  form.window.fill = node.real("fill");
  require(!form.has_window || form.window.fill < -kShutOut, "a window's fill must be under -9000");
  return std::make_unique<Attention>(node, settings, OperandNames(node.text("operands")), form,
                                     NormForm::of(node));
}

std::unique_ptr<Op> make_attention(const Node& node, const Settings& settings) {
  return std::make_unique<Attention>(node, settings, OperandNames("x wq wk wv bq bk bv mask"),
                                     plain_form(node), NormForm{});
}

}  // namespace goboc
