// One or two matmuls with what stands around them, run as phases of one dispatch:
//
//   a = pre(x)
//   h = activation(first(a)) · gate(a), or else a
//   y = post(branch(last(h)) + residual)
//
// All but `last` are optional. The hidden values go from a worker's tile straight to its input.
#pragma once

#include "linear.h"

namespace goboc {

struct Chain {
  const CpuPath& path;
  const Linear& last;
  const Linear *first = nullptr, *gate = nullptr;
  Activation activation = Activation::kGelu;
  Norm pre{}, branch{}, post{};
  const Tensor* residual = nullptr;

  void run(Call& call, const Team& team, const Tensor& x) const;
};

// Throws unless the last dimension of `x` is the matmul's number of inputs.
void check_input(const Tensor& x, const Linear& linear);

}  // namespace goboc
