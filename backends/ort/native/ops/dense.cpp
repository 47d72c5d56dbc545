// The ops that work on each row alone. GoboMatMul, GoboDense and its special cases are each a
// `Chain`.
#include <functional>

#include "chain.h"
#include "error.h"
#include "named_operands.h"
#include "ops/catalogue.h"

namespace goboc {
namespace {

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
    Chain{path_, linear}.run(call, team_, call.input(0));
  }

 private:
  const CpuPath& path_;
  const Team& team_;
  bool transposed_;
  WeightOperand weight_;
  Operand bias_;
};

// Which half of the first weight's outputs is the gate.
enum class PackedGate { kNone, kFirst, kSecond };

struct DenseForm {
  NormForm norm;
  Activation activation = Activation::kGelu;
  PackedGate gate = PackedGate::kNone;
};

class Dense : public Op {
 public:
  Dense(const Node& node, const Settings& settings, OperandNames names, DenseForm form)
      : path_(settings.path),
        team_(settings.team),
        form_(form),
        x_(node, names.required("x")),
        residual_(node, names.optional("residual")),
        first_(node, settings, names, "1"),
        gate_(node, settings, names, "g"),
        last_(node, settings, names, "2"),
        pre_(node, names, "pre_", form.norm),
        branch_(node, names, "branch_", form.norm),
        post_(node, names, "", form.norm) {
    names.require_all_taken();
    const int gates = bool(gate_) + (form.gate != PackedGate::kNone);
    require(last_ && gates <= bool(first_), kWrongOperands);
  }

  void run(Call& call) const override {
    HeldLinear first = first_.get(call), gate = gate_.get(call);
    const HeldLinear last = last_.get(call);
    if (form_.gate != PackedGate::kNone) {
      const Size half = first->outputs() / 2, gate_at = form_.gate == PackedGate::kFirst ? 0 : half;
      require(first->outputs() % 2 == 0, "a weight with its gate needs an even number of outputs");
      gate = first.part(gate_at, half);
      first = first.part(half - gate_at, half);
    }
    const Tensor x = x_.get(call), residual = residual_.get(call);
    const Chain chain{path_,
                      *last.get(),
                      first.get(),
                      gate.get(),
                      form_.activation,
                      pre_.get(call, x.shape.last()),
                      branch_.get(call, last->outputs()),
                      post_.get(call, last->outputs()),
                      residual_ ? &residual : nullptr};
    chain.run(call, team_, x);
  }

 private:
  const CpuPath& path_;
  const Team& team_;
  DenseForm form_;
  FloatOperand x_, residual_;
  LinearOperands first_, gate_, last_;
  NormOperands pre_, branch_, post_;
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
  Normalize(const Node& node, const Settings& settings, OperandNames names, bool subtracts_mean)
      : path_(settings.path),
        team_(settings.team),
        norm_(node, names, "", {node.real("epsilon"), subtracts_mean}) {}

  void run(Call& call) const override {
    const Tensor x = call.input(0);
    const Size width = x.shape.last();
    const Norm norm = norm_.get(call, width);
    float* y = static_cast<float*>(call.output(x.shape));
    for_each_row(call, team_, x, [&](Size row) {
      path_.normalize(x.floats() + row * width, nullptr, width, norm, y + row * width);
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
  return std::make_unique<Normalize>(node, settings, OperandNames("x gamma beta"), true);
}

std::unique_ptr<Op> make_rms_norm(const Node& node, const Settings& settings) {
  return std::make_unique<Normalize>(node, settings, OperandNames("x gamma"), false);
}

std::unique_ptr<Op> make_matmul(const Node& node, const Settings& settings) {
  return std::make_unique<MatMul>(node, settings);
}

std::unique_ptr<Op> make_dense(const Node& node, const Settings& settings) {
  const DenseForm form{NormForm::of(node),
                       named<Activation>("activation", node.text("activation"),
                                         {"gelu", "gelu_tanh", "quick_gelu", "silu", "relu"}),
                       named<PackedGate>("gate", node.text("gate"), {"none", "first", "second"})};
  return std::make_unique<Dense>(node, settings, OperandNames(node.text("operands")), form);
}

std::unique_ptr<Op> make_linear_norm(const Node& node, const Settings& settings) {
  return std::make_unique<Dense>(node, settings, OperandNames("x w2 b2 residual gamma beta"),
                                 DenseForm{{node.real("epsilon")}});
}

std::unique_ptr<Op> make_feed_forward(const Node& node, const Settings& settings) {
  return std::make_unique<Dense>(node, settings, OperandNames("x w1 b1 w2 b2"), DenseForm{});
}

std::unique_ptr<Op> make_feed_forward_norm(const Node& node, const Settings& settings) {
  OperandNames names("x w1 b1 w2 b2 gamma beta");
  names.add("residual", 0);
  return std::make_unique<Dense>(node, settings, names, DenseForm{{node.real("epsilon")}});
}

}  // namespace goboc
