// One or two matmuls with their epilogues, run as phases of one dispatch:
//
//   y = [LayerNorm]( last( [gelu(first(x))] or x ) [+ residual] )
//
// The hidden values go from a worker's tile straight to the next matmul's input.
#pragma once

#include "linear.h"

namespace goboc {

struct Chain {
  const CpuPath& path;
  const Linear* first;  // may be null
  const Linear& last;
  const LayerNorm* norm;  // may be null, and then `residual` is unused
  const Tensor* residual;

  void run(Call& call, const Team& team, const Tensor& x) const;
};

// Throws unless the last dimension of `x` is the matmul's number of inputs.
void check_input(const Tensor& x, const Linear& linear);

}  // namespace goboc
