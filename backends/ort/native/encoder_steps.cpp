#include "encoder_steps.h"

#include <algorithm>
#include <cstring>

#include "named_operands.h"

namespace goboc {
namespace {

// Of an op with several, the first is that for float32 and int64.
const Signature& signature_of_step(const std::string& name) {
  for (const Signature& signature : kStandardSteps) {
    if (name == signature.name) return signature;
  }
  for (const Signature& signature : kCatalogue) {
    if (name == signature.name && signature.make != make_encoder) return signature;
  }
  refuse_unknown("step", name);
}

// A step, as a node of its own.
class StepNode final : public Node {
 public:
  StepNode(const Node& encoder, size_t number, const std::vector<StepInput>& inputs)
      : encoder_(encoder), prefix_("step" + std::to_string(number) + "_"), inputs_(inputs) {}

  int64_t integer(const char* name) const override {
    return encoder_.integer((prefix_ + name).c_str());
  }
  float real(const char* name) const override { return encoder_.real((prefix_ + name).c_str()); }
  std::vector<int64_t> integers(const char* name) const override {
    return encoder_.integers((prefix_ + name).c_str());
  }
  std::string text(const char* name) const override {
    return encoder_.text((prefix_ + name).c_str());
  }
  std::optional<Tensor> constant(int index) const override {
    if (size_t(index) >= inputs_.size()) return Tensor{};
    const StepInput& input = inputs_[index];
    if (input.is_by_token() || input.letter == 'm') return std::nullopt;
    const std::optional<Tensor> tensor = encoder_.constant(input.input);
    if (tensor) check_type(*tensor, input.letter);
    return tensor;
  }

 private:
  const Node& encoder_;
  std::string prefix_;
  const std::vector<StepInput>& inputs_;
};

}  // namespace

void check_type(const Tensor& tensor, char letter) {
  require(tensor.type == type_of(letter) || (letter == 'l' && tensor.type == Type::kInt32),
          "an input of a step is missing or has the wrong type; compile the model again");
}

EncoderSteps::EncoderSteps(const Node& node, const Settings& settings)
    : mask_rule{named<MaskForm>("mask form", node.text("mask_form"), {"nonzero", "one", "linear"}),
                node.real("mask_fill")} {
  for (const std::string& name : split_at_spaces(node.text("steps")))
    add_step(node, settings, name);
  add_outputs(node);
  find_picked_rows();
  assign_buffers();
}

void EncoderSteps::add_step(const Node& node, const Settings& settings, const std::string& name) {
  constexpr char kMisfit[] = "a step has the wrong inputs; compile the model again";
  const Signature& signature = signature_of_step(name);
  const int number = int(steps.size());
  Step step;
  const StepNode own(node, number, step.inputs);
  const std::string letters =
      signature.is_general ? OperandNames(own.text("operands")).letters() : signature.inputs;
  const char* letter = letters.c_str();
  for (const int64_t source : own.integers("inputs")) {
    require(*letter && source >= -number && source <= INT16_MAX, kMisfit);
    StepInput& input = step.inputs.emplace_back(StepInput{*letter++});
    (source < 0 ? input.step : input.input) = int(source < 0 ? number + source : source);
    require(source >= 0 || input.letter == 'x', kMisfit);
    require(input.letter != 'm' || source == kMaskInput, kMisfit);
    step.mixes_tokens |= input.letter == 'm';
    if (source >= 0 && input.is_by_token()) by_token.push_back(input);
  }
  require(!*letter || is_optional(*letter), kMisfit);
  require(signature.make != make_gather || own.integer("axis") == 0, kMisfit);
  step.op = signature.make(own, settings);
  reads.distances |= step.op->counts_distances();
  steps.push_back(std::move(step));
}

void EncoderSteps::add_outputs(const Node& node) {
  constexpr char kMisfit[] = "each output needs a step and a view; compile the model again";
  const std::vector<int64_t> results = node.integers("results");
  const std::vector<std::string> views = split_at_spaces(node.text("views"));
  require(results.size() == views.size(), kMisfit);
  for (size_t at = 0; at < views.size(); ++at) {
    require(results[at] >= 0 && size_t(results[at]) < steps.size(), kMisfit);
    const View view = named<View>("view", views[at], {"all", "real", "picked", "sum", "weighted"});
    Step& step = steps[results[at]];
    step.outputs.push_back({int(at), view});
    step.only_picked &= view == View::kPicked;
    reads.padding |= view == View::kAll;
    reads.picked |= view == View::kPicked;
  }
}

void EncoderSteps::find_picked_rows() {
  for (auto step = steps.rbegin(); step != steps.rend(); ++step) {
    step->only_picked &= reads.picked;
    for (const StepInput& input : step->inputs) {
      if (input.step >= 0)
        steps[input.step].only_picked &= step->only_picked && !step->mixes_tokens;
    }
  }
}

void EncoderSteps::assign_buffers() {
  std::vector<size_t> last_reader(steps.size()), busy_until;
  for (size_t at = 0; at < steps.size(); ++at) {
    last_reader[at] = at;
    for (const StepInput& input : steps[at].inputs) {
      if (input.step >= 0) last_reader[input.step] = at;
    }
  }
  for (size_t at = 0; at < steps.size(); ++at) {
    auto free = std::find_if(busy_until.begin(), busy_until.end(),
                             [&](size_t until) { return until < at; });
    if (free == busy_until.end()) free = busy_until.insert(free, 0);
    *free = last_reader[at];
    steps[at].buffer = int(free - busy_until.begin());
  }
  buffers = int(busy_until.size());
}

}  // namespace goboc
