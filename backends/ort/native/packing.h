// The rows of several examples, one after another, with or without their padding.
#pragma once

#include <vector>

#include "attention_mask.h"

namespace goboc {

struct Example {
  Size first_row, rows;
  OpenKeys open;
  Size picked_row;  // the one that an encoder's `picked` output reads
};

// What the steps of an encoder know of their rows.
struct Packing {
  std::vector<Example> examples;
  std::vector<float> mask;  // by row: what attention adds to the scores of that key
  bool only_picked;         // attention gives one row for each example
};

}  // namespace goboc
