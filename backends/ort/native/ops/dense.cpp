// The ops that work on each row alone. GoboMatMul, GoboLinearNorm and the two feed-forward ops are
// each a `Chain`.
#include <functional>

#include "chain.h"
#include "error.h"
#include "operands.h"
#include "ops/catalogue.h"

namespace goboc {
namespace {

// Gamma and beta, the last two inputs.
class NormOperands {
 public:
  NormOperands(const Node& node, int first)
      : gamma_(node, first), beta_(node, first + 1), epsilon_(node.real("epsilon")) {}

  LayerNorm get(Call& call, Size length) const {
    const Tensor gamma = gamma_.get(call), beta = beta_.get(call);
    require(gamma.size() == length && beta.size() == length,
            "gamma and beta need one value for each output");
    return {gamma.floats(), beta.floats(), epsilon_};
  }

 private:
  Operand gamma_, beta_;
  float epsilon_;
};

bool is_transposed(const Node& node) {
  const std::vector<int64_t> perm = node.integers("perm"), as_stored{0, 1}, turned{1, 0};
  require(perm == as_stored || perm == turned, "perm must be [1, 0] or [0, 1]");
  return perm == as_stored;
}

class MatMul : public Op {
 public:
  MatMul(const Node& node, const Settings& settings)
      : path_(settings.path),
        team_(settings.team),
        transposed_(is_transposed(node)),
        weight_(node, 1, settings, !transposed_),
        bias_(node, 2) {}

  void run(Call& call) const override {
    const auto weight = weight_.get(call);
    const Linear linear(path_, *weight, bias_.get(call), transposed_);
    Chain{path_, nullptr, linear, nullptr, nullptr}.run(call, team_, call.input(0));
  }

 private:
  const CpuPath& path_;
  const Team& team_;
  bool transposed_;
  WeightOperand weight_;
  Operand bias_;
};

class LinearNorm : public Op {
 public:
  LinearNorm(const Node& node, const Settings& settings)
      : path_(settings.path),
        team_(settings.team),
        weight_(node, 1, settings),
        bias_(node, 2),
        norm_(node, 4) {}

  void run(Call& call) const override {
    const auto weight = weight_.get(call);
    const Linear linear(path_, *weight, bias_.get(call));
    const LayerNorm norm = norm_.get(call, linear.outputs());
    const Tensor residual = call.input(3);
    Chain{path_, nullptr, linear, &norm, &residual}.run(call, team_, call.input(0));
  }

 private:
  const CpuPath& path_;
  const Team& team_;
  WeightOperand weight_;
  Operand bias_;
  NormOperands norm_;
};

class FeedForward : public Op {
 public:
  FeedForward(const Node& node, const Settings& settings, std::optional<NormOperands> norm)
      : path_(settings.path),
        team_(settings.team),
        first_weight_(node, 1, settings),
        last_weight_(node, 3, settings),
        first_bias_(node, 2),
        last_bias_(node, 4),
        norm_(norm) {}

  void run(Call& call) const override {
    const auto first_weight = first_weight_.get(call), last_weight = last_weight_.get(call);
    const Linear first(path_, *first_weight, first_bias_.get(call));
    const Linear last(path_, *last_weight, last_bias_.get(call));
    const LayerNorm norm = norm_ ? norm_->get(call, last.outputs()) : LayerNorm{};
    const Tensor x = call.input(0);
    Chain{path_, &first, last, norm_ ? &norm : nullptr, &x}.run(call, team_, x);
  }

 private:
  const CpuPath& path_;
  const Team& team_;
  WeightOperand first_weight_, last_weight_;
  Operand first_bias_, last_bias_;
  std::optional<NormOperands> norm_;
};

// Calls `visit(row)` for each row of the matrix `x`.
template <class Visit>
void for_each_row(Call& call, const Team& team, const Tensor& x, Visit visit) {
  constexpr Size kUnitRows = 8;
  const Size rows = x.shape.product(x.shape.rank - 1);
  const auto visit_unit = [&](Size unit) {
    for (Size row = unit * kUnitRows; row < std::min(rows, (unit + 1) * kUnitRows); ++row) {
      visit(row);
    }
  };
  team.run(call, {{count_of(rows, kUnitRows), 0.15 * x.size(), 1, visit_unit}});
}

// As a step of an encoder, which gives both inputs the same rows.
class Add : public Op {
 public:
  explicit Add(const Settings& settings) : team_(settings.team) {}

  void run(Call& call) const override {
    const Tensor a = call.input(0), b = call.input(1);
    const Size width = a.shape.last();
    require(b.shape.last() == width, "the two terms of a sum differ in width");
    float* y = static_cast<float*>(call.output(a.shape));
    for_each_row(call, team_, a, [&](Size row) {
      const Size at = row * width;
      std::transform(a.floats() + at, a.floats() + at + width, b.floats() + at, y + at,
                     std::plus<float>());
    });
  }

 private:
  const Team& team_;
};

class Normalize : public Op {
 public:
  Normalize(const Node& node, const Settings& settings)
      : path_(settings.path), team_(settings.team), norm_(node, 1) {}

  void run(Call& call) const override {
    const Tensor x = call.input(0);
    const Size width = x.shape.last();
    const LayerNorm norm = norm_.get(call, width);
    float* y = static_cast<float*>(call.output(x.shape));
    for_each_row(call, team_, x, [&](Size row) {
      std::fill_n(y + row * width, width, 0.0f);
      path_.normalize(y + row * width, x.floats() + row * width, width, norm);
    });
  }

 private:
  const CpuPath& path_;
  const Team& team_;
  NormOperands norm_;
};

}  // namespace

std::unique_ptr<Op> make_add(const Node&, const Settings& settings) {
  return std::make_unique<Add>(settings);
}

std::unique_ptr<Op> make_layer_norm(const Node& node, const Settings& settings) {
  return std::make_unique<Normalize>(node, settings);
}

std::unique_ptr<Op> make_matmul(const Node& node, const Settings& settings) {
  return std::make_unique<MatMul>(node, settings);
}

std::unique_ptr<Op> make_linear_norm(const Node& node, const Settings& settings) {
  return std::make_unique<LinearNorm>(node, settings);
}

std::unique_ptr<Op> make_feed_forward(const Node& node, const Settings& settings) {
  return std::make_unique<FeedForward>(node, settings, std::nullopt);
}

std::unique_ptr<Op> make_feed_forward_norm(const Node& node, const Settings& settings) {
  return std::make_unique<FeedForward>(node, settings, NormOperands(node, 5));
}

}  // namespace goboc
