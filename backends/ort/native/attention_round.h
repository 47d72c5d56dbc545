// Attention over a few examples, in one dispatch: Q, K and V from quantized inputs, then each head.
#pragma once

#include "linear.h"
#include "packing.h"
#include "relative_positions.h"

namespace goboc {

enum Role { kQueries, kKeys, kValues, kRoles };

// What an op's attributes say.
struct AttentionForm {
  Size heads, key_heads;
  Size depth;  // of a head; 0 leaves it to the weights
  float scale;
  bool nan_to_zero;
  RotaryLayout rotary = RotaryLayout::kHalves;
  bool has_window = false;
  Window window{};
};

// What is the same in every round of a call.
struct AttentionLayer {
  const CpuPath& path;
  const Team& team;
  bool exact;
  AttentionForm form;
  const Linear* linears[kRoles];
  Norm input_norm, query_norm, key_norm;
  Size rotated;                        // the values of a head that turn
  Matrix<const float> distances;       // each head's bias at a distance of 0, if there is one
  const RelativePositions* positions;  // may be null
};

// The cosines or sines of a round's rows.
struct RotaryTable {
  const float* data;
  Size by_example, by_row;  // strides

  const float* at(Size example, Size row) const {
    return data + example * by_example + row * by_row;
  }
};

// Rows count from `x` and `y`.
struct AttentionRound {
  const Example* examples;
  Size count;
  bool only_picked;  // then `y` has a row for each example
  const float* x;
  float* y;
  RotaryTable cos, sin;
  // Either a value for each row's key, or a whole mask, in which the round starts at an example.
  const float* key_mask = nullptr;
  const AttentionMask* mask = nullptr;
  Size first_example = 0;
  // If keys come from another input, that has so many rows for each example.
  const float* memory = nullptr;
  Size memory_rows = 0;
};

void attend(ThreadPool& pool, const AttentionLayer& layer, const AttentionRound& round);

}  // namespace goboc
