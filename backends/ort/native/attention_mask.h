// Attention's additive mask, broadcast to [example, head, query, key].
#pragma once

#include <cmath>

#include "op.h"

namespace goboc {

// What a mask leaves of one example's work.
struct OpenKeys {
  Size first, count;         // other keys have no weight for any query
  bool is_lone;              // one key has all the weight, so the queries and keys do not matter
  float floor;               // at most the lowest mask of an open key
  bool others_are_infinite;  // if known

  static OpenKeys all(Size keys) { return {0, keys, false, -INFINITY, false}; }
  // What is left if the example's queries see only a window of its keys.
  OpenKeys within(const Window& window, Size queries, Size keys) const;
};

class AttentionMask {
 public:
  AttentionMask(const Tensor& tensor, Size examples, Size heads, Size queries, Size keys);

  // The rows of one head, from `query` on. A stride of 0 repeats the row.
  Matrix<const float> rows(Size example, Size head, Size query) const {
    return {
        data_ + example * strides_[kExample] + head * strides_[kHead] + query * strides_[kQuery],
        strides_[kQuery]};
  }
  bool has_one_key() const { return strides_[kKey] == 0; }
  bool has_one_query() const { return strides_[kQuery] == 0; }
  OpenKeys open_keys(Size example) const;

 private:
  enum Axis { kExample, kHead, kQuery, kKey, kAxes };

  const float* data_;
  Size heads_, queries_, keys_;
  Size strides_[kAxes] = {};
};

}  // namespace goboc
