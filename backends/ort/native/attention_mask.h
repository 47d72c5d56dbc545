// Attention's additive mask, broadcast to [example, head, query, key].
#pragma once

#include "op.h"

namespace goboc {

// What a mask leaves of one example's work.
struct OpenKeys {
  Size count;    // later keys have no weight for any query
  bool is_lone;  // the first key has all the weight, so the queries and keys do not matter
};

// A key whose mask is this far under the first key's is padding. The mildest mask in use is
// -10,000, and a float32 softmax is zero from 104 under its peak.
constexpr float kShutOut = 9000;

class AttentionMask {
 public:
  AttentionMask(const Tensor& tensor, Size examples, Size heads, Size tokens);

  // The rows of one head, from `query` on. A stride of 0 repeats the row.
  Matrix<const float> rows(Size example, Size head, Size query) const {
    return {
        data_ + example * strides_[kExample] + head * strides_[kHead] + query * strides_[kQuery],
        strides_[kQuery]};
  }
  bool has_one_key() const { return strides_[kKey] == 0; }
  OpenKeys open_keys(Size example) const;

 private:
  enum Axis { kExample, kHead, kQuery, kKey, kAxes };

  const float* data_;
  Size heads_, tokens_;
  Size strides_[kAxes] = {};
};

}  // namespace goboc
