// The steps of a GoboEncoder, read from its attributes, and what each must compute.
#pragma once

#include "ops/catalogue.h"
#include "token_batch.h"

namespace goboc {

// The node's first two inputs.
constexpr int kMaskInput = 0, kPickedInput = 1;

// What an output holds of a step's result.
enum class View { kAll, kReal, kPicked, kSum, kWeighted };

struct Output {
  int index;
  View view;
};

struct StepInput {
  char letter;     // as in a `Signature`
  int step = -1;   // whose result this is, or else
  int input = -1;  // the node's input

  bool is_by_token() const { return letter == 'x' || letter == 'l'; }
};

struct Step {
  std::unique_ptr<Op> op;
  std::vector<StepInput> inputs;
  std::vector<Output> outputs;
  bool mixes_tokens = false;
  bool only_picked = true;  // nothing reads more of its result than each example's picked row
  int buffer = 0;           // for its result, until the last step that reads it has run
};

struct EncoderSteps {
  // Throws unless the attributes describe steps that this library has.
  EncoderSteps(const Node& node, const Settings& settings);

  std::vector<Step> steps;
  std::vector<StepInput> by_token;  // the node's inputs that have a value for each token
  MaskRule mask_rule;
  Reads reads{};
  int buffers = 0;

 private:
  void add_step(const Node& node, const Settings& settings, const std::string& name);
  void add_outputs(const Node& node);
  void find_picked_rows();
  void assign_buffers();
};

// Throws unless `tensor` has the type that `letter` stands for.
void check_type(const Tensor& tensor, char letter);

}  // namespace goboc
