#include "named_operands.h"

namespace goboc {

std::vector<std::string> split_at_spaces(const std::string& text) {
  std::vector<std::string> names;
  for (size_t at = 0, end; at < text.size(); at = end + 1) {
    end = std::min(text.find(' ', at), text.size());
    names.push_back(text.substr(at, end - at));
  }
  return names;
}

void refuse_unknown(const char* what, const std::string& name) {
  throw FormatError(std::string("this goboc has no ") + what + " '" + name + "'; upgrade goboc");
}

OperandNames::OperandNames(const std::string& names) {
  for (const std::string& name : split_at_spaces(names)) add(name, int(left_.size()));
}

std::string OperandNames::letters() const {
  std::string letters;
  for (const auto& [name, index] : left_) {
    const bool by_token = name == "x" || name == "residual" || name == "cos" || name == "sin";
    const bool is_index = name == "key_buckets" || name == "query_buckets";
    letters += is_index ? 'n' : by_token ? 'x' : name == "mask" ? 'm' : name[0] == 'w' ? 'w' : 'f';
  }
  return letters;
}

int OperandNames::optional(const std::string& name) {
  const auto found = std::find_if(left_.begin(), left_.end(),
                                  [&](const auto& entry) { return entry.first == name; });
  if (found == left_.end()) return -1;
  const int index = found->second;
  left_.erase(found);
  return index;
}

int OperandNames::required(const std::string& name) {
  const int index = optional(name);
  require(index >= 0, kWrongOperands);
  return index;
}

void OperandNames::require_all_taken() const {
  if (!left_.empty()) refuse_unknown("operand", left_[0].first);
}

FloatOperand::FloatOperand(const Node& node, int index) {
  if (index >= 0) operand_.emplace(node, index);
}

Tensor FloatOperand::get(Call& call) const {
  if (!operand_) return {};
  const Tensor tensor = operand_->get(call);
  require(tensor.type == Type::kFloat, kWrongOperands);
  return tensor;
}

LinearOperands::LinearOperands(const Node& node, const Settings& settings, OperandNames& names,
                               const std::string& suffix)
    : path_(settings.path), bias_(node, names.optional("b" + suffix)) {
  if (const int index = names.optional("w" + suffix); index >= 0) {
    weight_.emplace(node, index, settings);
  }
  require(weight_ || !bias_, kWrongOperands);
}

HeldLinear LinearOperands::get(Call& call) const {
  if (!weight_) return {};
  std::shared_ptr<const Weight> weight = weight_->get(call);
  const Linear linear(path_, *weight, bias_.get(call));
  return {std::move(weight), linear};
}

NormForm NormForm::of(const Node& node) {
  return {node.real("epsilon"), named<int>("norm", node.text("norm"), {"rms", "layer"}) == 1};
}

NormOperands::NormOperands(const Node& node, OperandNames& names, const std::string& prefix,
                           NormForm form)
    : gamma_(node, names.optional(prefix + "gamma")),
      beta_(node, names.optional(prefix + "beta")),
      form_(form) {
  require(gamma_ || !beta_, kWrongOperands);
}

Norm NormOperands::get(Call& call, Size length) const {
  if (!gamma_) return {};
  const Tensor gamma = gamma_.get(call), beta = beta_.get(call);
  require(gamma.size() == length && (!beta_ || beta.size() == length),
          "gamma and beta need one value for each output");
  return {gamma.floats(), beta.floats(), form_.epsilon, form_.subtracts_mean};
}

}  // namespace goboc
