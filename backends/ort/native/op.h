// What an op sees of the program that hosts it. Nothing here knows ONNX Runtime.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "team.h"

namespace goboc {

// ONNX's numbers.
enum class Type {
  kAbsent = 0,
  kFloat = 1,
  kUint8 = 2,
  kInt32 = 6,
  kInt64 = 7,
  kBool = 9,
  kFloat16 = 10
};

constexpr int kMaxRank = 16;

struct Shape {
  int rank = 0;
  int64_t dims[kMaxRank + 1] = {};  // Gather's output has one more than its indices

  // Of the first `count` dimensions.
  Size product(int count) const {
    Size size = 1;
    for (int axis = 0; axis < count; ++axis) size *= Size(dims[axis]);
    return size;
  }
  Size last() const { return rank ? Size(dims[rank - 1]) : 1; }
};

struct Tensor {
  Type type = Type::kAbsent;
  Shape shape;
  const void* data = nullptr;

  Size size() const { return shape.product(shape.rank); }
  const float* floats() const { return static_cast<const float*>(data); }
  // Of a tensor of int32 or int64.
  int64_t index(Size at) const {
    return type == Type::kInt32 ? static_cast<const int32_t*>(data)[at]
                                : static_cast<const int64_t*>(data)[at];
  }
};

// A node as its op is made. Attribute getters throw if the attribute is missing.
class Node {
 public:
  virtual int64_t integer(const char* name) const = 0;
  virtual float real(const char* name) const = 0;
  virtual std::vector<int64_t> integers(const char* name) const = 0;
  virtual std::string text(const char* name) const = 0;
  // An input whose value is known already, and outlives the op.
  virtual std::optional<Tensor> constant(int input) const = 0;

 protected:
  ~Node() = default;
};

struct Packing;

// One run of a node.
class Call : public ThreadPool {
 public:
  virtual Tensor input(int index) = 0;
  virtual void* output(const Shape& shape, int index = 0) = 0;
  // Not null if the node is a step of an encoder, whose rows are the tokens of several examples.
  virtual const Packing* packing() const { return nullptr; }

 protected:
  ~Call() = default;
};

struct Settings {
  const CpuPath& path;
  bool exact;
  const Team& team;  // outlives the op
};

class Op {
 public:
  virtual ~Op() = default;
  // Several calls may run at once.
  virtual void run(Call& call) const = 0;
  // Whether the distance between two rows counts, so that no token between them may be left out.
  virtual bool counts_distances() const { return false; }
};

}  // namespace goboc
