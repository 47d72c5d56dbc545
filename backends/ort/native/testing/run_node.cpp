// Runs one node without ONNX Runtime, so that the kernel's tests can reach an emulated CPU.
//
// Standard input holds the node, and standard output gets its results as tensors:
//
//   node:      op exact threads attribute_count attribute... input_count tensor...
//   attribute: name count value..., where a string's values are its words
//   tensor:    type rank dimension... byte_count, a newline, and the bytes
#include <algorithm>
#include <iostream>
#include <map>
#include <thread>

#include "cpu_choice.h"
#include "error.h"
#include "ops/catalogue.h"

namespace goboc {
namespace {

constexpr char kUnwritten = -1;  // NaN, in floats of either size

template <class T>
T next() {
  T value{};
  require(bool(std::cin >> value), "the node is cut off");
  return value;
}

class PipedNode final : public Node, public Call {
 public:
  PipedNode() : op_(next<std::string>()), exact_(next<bool>()), threads_(next<int>()) {
    for (int left = next<int>(); left > 0; --left) {
      std::vector<std::string>& values = attributes_[next<std::string>()];
      values.resize(next<size_t>());
      std::generate(values.begin(), values.end(), next<std::string>);
    }
    for (int left = next<int>(); left > 0; --left) read_input();
  }

  void run() {
    const Signature* signature =
        std::find_if(std::begin(kCatalogue), std::end(kCatalogue),
                     [&](const Signature& candidate) { return matches(candidate); });
    require(signature != std::end(kCatalogue), "no op has this name and these types");
    output_type_ = signature->output;
    const Team team;
    const auto op = signature->make(*this, {*choose_path().routines, exact_, team});
    // The first call finds out how many threads there are, and the second cuts its work for them.
    for (int call = 0; call < (threads_ > 1 ? 2 : 1); ++call) op->run(*this);
    for (const auto& [index, output] : outputs_) {
      const auto& [shape, bytes] = output;
      std::cout << int(output_type_) << ' ' << shape.rank;
      for (int axis = 0; axis < shape.rank; ++axis) std::cout << ' ' << shape.dims[axis];
      std::cout << ' ' << bytes.size() << '\n';
      std::cout.write(bytes.data(), std::streamsize(bytes.size()));
    }
  }

  int64_t integer(const char* name) const override { return integers(name).at(0); }
  float real(const char* name) const override { return float(std::stod(text(name))); }
  std::vector<int64_t> integers(const char* name) const override {
    std::vector<int64_t> values;
    for (const std::string& value : attributes_.at(name)) values.push_back(std::stoll(value));
    return values;
  }
  std::string text(const char* name) const override {
    std::string joined;
    for (const std::string& value : attributes_.at(name)) joined += " " + value;
    return joined.erase(0, 1);
  }
  std::optional<Tensor> constant(int index) const override {
    return size_t(index) < inputs_.size() ? inputs_[index] : Tensor{};
  }
  Tensor input(int index) override { return *constant(index); }
  void* output(const Shape& shape, int index) override {
    auto& [kept_shape, bytes] = outputs_[index];
    kept_shape = shape;
    bytes.resize(shape.product(shape.rank) * (output_type_ == Type::kFloat16 ? 2 : 4), kUnwritten);
    return bytes.data();
  }
  void parallel_for(void (*task)(void*, size_t), size_t count, void* argument) override {
    std::atomic<size_t> taken{0};
    const auto work = [&] {
      for (size_t at; (at = taken++) < count;) task(argument, at);
    };
    std::vector<std::thread> others;
    for (int thread = 1; thread < threads_; ++thread) others.emplace_back(work);
    work();
    for (std::thread& other : others) other.join();
  }

 private:
  void read_input() {
    Tensor tensor;
    tensor.type = Type(next<int>());
    tensor.shape.rank = next<int>();
    require(tensor.shape.rank <= kMaxRank, "an input has more than 16 dimensions");
    std::generate_n(tensor.shape.dims, tensor.shape.rank, next<int64_t>);
    std::vector<char>& bytes = storage_.emplace_back(next<size_t>());
    std::cin.ignore().read(bytes.data(), std::streamsize(bytes.size()));
    tensor.data = bytes.data();
    inputs_.push_back(tensor);
  }

  bool matches(const Signature& signature) const {
    const std::string letters = signature.inputs;
    if (letters == "*") return op_ == signature.name;
    return op_ == signature.name && inputs_.size() <= letters.size() &&
           std::equal(
               inputs_.begin(), inputs_.end(), letters.begin(),
               [](const Tensor& input, char letter) { return input.type == type_of(letter); });
  }

  std::string op_;
  bool exact_;
  int threads_;
  std::map<std::string, std::vector<std::string>> attributes_;
  std::vector<std::vector<char>> storage_;
  std::vector<Tensor> inputs_;
  Type output_type_ = Type::kAbsent;
  std::map<int, std::pair<Shape, std::vector<char>>> outputs_;
};

}  // namespace
}  // namespace goboc

int main() {
  try {
    goboc::PipedNode().run();
    return 0;
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
