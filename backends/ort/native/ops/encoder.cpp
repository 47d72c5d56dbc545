// GoboEncoder: a few examples at a time go through every step, as packed rows.
//
// So padding that no output reads is never computed, and no value between two steps is larger than
// one round of examples.
#include <algorithm>

#include "encoder_steps.h"
#include "error.h"
#include "scratch.h"
#include "tiling.h"

namespace goboc {
namespace {

struct Rows {
  const float* data;
  Size width;
};

// Kept by the calling thread, so that a warm call allocates nothing.
struct Workspace {
  PackedRows packed;
  std::vector<Scratch> buffers;
  std::vector<Scratch> gathered;  // by a step's input
  std::vector<Rows> results;      // by step
  std::vector<Tensor> inputs;     // of the node: those with a value for each token
};

// One step's run on one round.
class StepCall final : public Call {
 public:
  StepCall(Call& encoder, ThreadPool& pool, const std::vector<Step>& steps, const Step& step,
           Workspace& space)
      : encoder_(encoder),
        pool_(pool),
        steps_(steps),
        step_(step),
        space_(space),
        packed_(space.packed) {
    space.packed.only_picked = step.only_picked;
    if (space.gathered.size() < step.inputs.size()) space.gathered.resize(step.inputs.size());
  }

  Tensor input(int index) override {
    if (size_t(index) >= step_.inputs.size()) return {};
    const StepInput& source = step_.inputs[index];
    Scratch& room = space_.gathered[index];
    if (source.step >= 0) return result_of(source.step, room);
    if (source.is_by_token()) return gather(space_.inputs[source.input], source.letter, room);
    const Tensor tensor = encoder_.input(source.input);
    check_type(tensor, source.letter);
    return tensor;
  }

  void* output(const Shape& shape, int) override {
    void* data = space_.buffers[step_.buffer].reserve(shape.product(shape.rank) * sizeof(float));
    space_.results[&step_ - steps_.data()] = {static_cast<float*>(data), shape.last()};
    return data;
  }

  const Packing* packing() const override { return &packed_; }

  void parallel_for(void (*task)(void*, size_t), size_t count, void* argument) override {
    pool_.parallel_for(task, count, argument);
  }

 private:
  bool takes_picked() const { return step_.only_picked && !step_.mixes_tokens; }
  Size rows() const {
    return Size(takes_picked() ? packed_.examples.size() : packed_.tokens.size());
  }

  // Calls `visit(example, row)` for each row that the step takes, in order.
  template <class Visit>
  void for_each_row(Visit visit) const {
    Size number = packed_.first_example;
    for (const Example& example : packed_.examples) {
      const Size first = takes_picked() ? example.picked_row : example.first_row;
      for (Size row = first; row < first + (takes_picked() ? 1 : example.rows); ++row) {
        visit(number, row);
      }
      ++number;
    }
  }

  Tensor result_of(int step, Scratch& room) const {
    const Rows result = space_.results[step];
    Tensor tensor{Type::kFloat, {3, {1, rows(), result.width}}, result.data};
    if (!takes_picked() || steps_[step].only_picked) return tensor;
    auto* to = reinterpret_cast<float*>(room.reserve(tensor.size() * sizeof(float)));
    tensor.data = to;
    for_each_row([&](Size, Size row) {
      to = std::copy_n(result.data + row * result.width, result.width, to);
    });
    return tensor;
  }

  Tensor gather(const Tensor& padded, char letter, Scratch& room) const {
    const bool has_features = letter == 'x';
    const ByToken layout(padded, has_features);
    const Size width = has_features ? padded.shape.last() : 1;
    const Size bytes = width * (padded.type == Type::kInt64 ? 8 : 4);
    uint8_t* to = room.reserve(rows() * bytes);
    const Tensor tensor{padded.type, {2 + has_features, {1, rows(), width}}, to};
    for_each_row([&](Size example, Size row) {
      const Size at = layout.at(example, packed_.tokens[row]);
      to = std::copy_n(static_cast<const uint8_t*>(padded.data) + at * bytes, bytes, to);
    });
    return tensor;
  }

  Call& encoder_;
  ThreadPool& pool_;
  const std::vector<Step>& steps_;
  const Step& step_;
  Workspace& space_;
  const PackedRows& packed_;
};

Size broadcast(Size a, Size b, const char* what, const char* way_out) {
  if (a == b || a == 1 || b == 1) return a == 1 ? b : a;
  throw Error("the encoder's inputs have " + std::to_string(a) + " and " + std::to_string(b) + " " +
              what + "; " + way_out);
}

class Encoder : public Op {
 public:
  Encoder(const Node& node, const Settings& settings)
      : team_(settings.team), exact_(settings.exact), plan_(node, settings) {}

  void run(Call& call) const override {
    HeldThreads::during(call, [&](ThreadPool& pool) { run_rounds(call, pool); });
  }

 private:
  void run_rounds(Call& call, ThreadPool& pool) const {
    thread_local Workspace space;
    if (Size(space.buffers.size()) < plan_.buffers) space.buffers.resize(plan_.buffers);
    space.results.resize(plan_.steps.size());
    const Tensor mask = call.input(kMaskInput), picked = call.input(kPickedInput);
    const auto [examples, tokens] = read_inputs(call, mask, space);
    const TokenBatch batch(examples, tokens, mask, picked, plan_.mask_rule, plan_.reads, exact_);

    Size rows_left = 0, done = 0;
    for (Size example = 0; example < examples; ++example) rows_left += batch.rows(example);
    // Even an empty batch takes a round, which gives the outputs their shapes.
    do {
      const Size end = end_of_round(batch, done, rows_left);
      batch.pack(done, end, space.packed);
      for (size_t at = 0; at < plan_.steps.size(); ++at) {
        const Step& step = plan_.steps[at];
        StepCall own(call, pool, plan_.steps, step, space);
        step.op->run(own);
        for (const Output& output : step.outputs) {
          write(call, pool, output, batch, space.packed, space.results[at], step.only_picked);
        }
      }
      rows_left -= Size(space.packed.tokens.size());
      done = end;
    } while (done < examples);
  }

  // Returns the batch size and the length to which they broadcast.
  std::pair<Size, Size> read_inputs(Call& call, const Tensor& mask, Workspace& space) const {
    const ByToken masked(mask, false);
    Size batch = masked.batch(), tokens = masked.tokens();
    for (const StepInput& source : plan_.by_token) {
      if (Size(space.inputs.size()) <= source.input) space.inputs.resize(source.input + 1);
      const Tensor& tensor = space.inputs[source.input] = call.input(source.input);
      check_type(tensor, source.letter);
      const ByToken layout(tensor, source.letter == 'x');
      batch = broadcast(batch, layout.batch(), "examples", "give every input one batch size");
      tokens = broadcast(tokens, layout.tokens(), "tokens",
                         "give every input one length, within the model's positions");
    }
    return {batch, tokens};
  }

  // Rounds are about equal, and give each worker at most a slab unless one example is longer.
  Size end_of_round(const TokenBatch& batch, Size first, Size rows_left) const {
    const Size most = kSlabRows * team_.workers();
    if (rows_left <= most) return batch.batch();
    const Size fair = count_of(rows_left, count_of(rows_left, most));
    Size end = first;
    for (Size rows = 0; end < batch.batch() && rows < fair; ++end) {
      const Size next = batch.rows(end);
      if (rows > 0 && rows + next > most) break;
      rows += next;
    }
    return end;
  }

  void write(Call& call, ThreadPool& pool, const Output& output, const TokenBatch& batch,
             const PackedRows& packed, Rows result, bool only_picked) const {
    const View view = output.view;
    const bool sums = view == View::kSum || view == View::kWeighted;
    const Size width = result.width, examples = Size(packed.examples.size());
    const Size height = view == View::kAll || view == View::kReal ? batch.tokens() : 1;
    auto* y = static_cast<float*>(call.output({3, {batch.batch(), height, width}}, output.index));
    const auto write_example = [&](Size at) {
      const Example& example = packed.examples[at];
      const Size number = packed.first_example + at;
      float* const to = y + number * height * width;
      if (view == View::kPicked) {
        std::copy_n(result.data + (only_picked ? at : example.picked_row) * width, width, to);
        return;
      }
      Size filled = 0;  // rows of `to`
      if (sums) std::fill_n(to, width * ++filled, 0.0f);
      for (Size row = example.first_row; row < example.first_row + example.rows; ++row) {
        const Size token = packed.tokens[row];
        const float* from = result.data + row * width;
        const float mask = batch.mask(number, token);
        if (mask == 0 && view != View::kAll) continue;
        if (sums) {
          const float weight = view == View::kWeighted ? mask : 1;
          for (Size feature = 0; feature < width; ++feature) to[feature] += weight * from[feature];
        } else {
          std::fill(to + filled * width, to + token * width, 0.0f);
          std::copy_n(from, width, to + token * width);
          filled = token + 1;
        }
      }
      std::fill(to + filled * width, to + height * width, 0.0f);
    };
    const Size rows = sums ? Size(packed.tokens.size()) : examples * height;
    team_.run(pool, {{examples, 0.15 * rows * width, 1, write_example}});
  }

  const Team& team_;
  bool exact_;
  EncoderSteps plan_;
};

}  // namespace

std::unique_ptr<Op> make_encoder(const Node& node, const Settings& settings) {
  return std::make_unique<Encoder>(node, settings);
}

}  // namespace goboc
