// GoboGather: rows or columns of a weight, decoded exactly. Also rows of a float table.
#include <algorithm>

#include "error.h"
#include "numbers.h"
#include "operands.h"
#include "ops/catalogue.h"

namespace goboc {
namespace {

// Rows of the output in one unit of work.
constexpr Size kUnitRows = 4;

// The indices of a call, all in range, with negative ones counted from the end.
class Indices {
 public:
  Indices(const Tensor& tensor, Size extent) : tensor_(tensor), extent_(extent) {
    for (Size at = 0, size = tensor.size(); at < size; ++at) {
      if (tensor_.index(at) >= -extent && tensor_.index(at) < extent) continue;
      throw Error("index " + std::to_string(tensor_.index(at)) +
                  " is out of range for a table of " + std::to_string(extent) + " entries");
    }
  }

  Size operator[](Size at) const {
    return Size(tensor_.index(at) < 0 ? tensor_.index(at) + extent_ : tensor_.index(at));
  }

 private:
  const Tensor& tensor_;
  Size extent_;
};

class Gather : public Op {
 public:
  Gather(const Node& node, const Settings& settings)
      : team_(settings.team), weight_(node, 0, settings, false) {
    const int64_t axis = node.integer("axis");
    require(axis >= -2 && axis < 2, "axis must be 0 or 1");
    picks_columns_ = axis % 2 != 0;
  }

  void run(Call& call) const override {
    const auto weight = weight_.get(call);
    const Tensor tensor = call.input(1);
    const Indices indices(tensor, picks_columns_ ? weight->columns() : weight->rows());
    float* y = static_cast<float*>(call.output(output_shape(tensor.shape, *weight)));
    const Size rows = picks_columns_ ? weight->rows() : tensor.size();
    const Size length = picks_columns_ ? tensor.size() : weight->columns();
    const auto fill = [&](Size unit) {
      for (Size row = unit * kUnitRows; row < std::min(rows, (unit + 1) * kUnitRows); ++row) {
        float* to = y + row * length;
        if (picks_columns_) {
          for (Size at = 0; at < length; ++at) to[at] = weight->at(row, indices[at]);
        } else {
          weight->read_row(indices[row], 0, length, to);
        }
      }
    };
    team_.run(call, {{count_of(rows, kUnitRows), 0.6 * rows * length, 1, fill}});
  }

 private:
  Shape output_shape(const Shape& indices, const Weight& weight) const {
    Shape shape;
    shape.rank = indices.rank + 1;
    std::copy_n(indices.dims, indices.rank, shape.dims + picks_columns_);
    shape.dims[picks_columns_ ? 0 : indices.rank] =
        picks_columns_ ? weight.rows() : weight.columns();
    return shape;
  }

  const Team& team_;
  WeightOperand weight_;
  bool picks_columns_;
};

// As a step of an encoder, whose indices are [1, tokens].
class FloatGather : public Op {
 public:
  explicit FloatGather(const Node& node) : table_(node, 0) {}

  void run(Call& call) const override {
    const Tensor table = table_.get(call), tensor = call.input(1);
    require(table.shape.rank == 2, "a table must be a matrix");
    const Indices indices(tensor, Size(table.shape.dims[0]));
    const Size rows = tensor.size(), width = table.shape.last();
    float* y = static_cast<float*>(call.output({3, {1, rows, width}}));
    for (Size row = 0; row < rows; ++row) {
      std::copy_n(table.floats() + indices[row] * width, width, y + row * width);
    }
  }

 private:
  Operand table_;
};

}  // namespace

std::unique_ptr<Op> make_float_gather(const Node& node, const Settings&) {
  return std::make_unique<FloatGather>(node);
}

std::unique_ptr<Op> make_gather(const Node& node, const Settings& settings) {
  return std::make_unique<Gather>(node, settings);
}

}  // namespace goboc
