#include "attention_mask.h"

#include <cmath>

#include "error.h"

namespace goboc {
namespace {

// Without an early exit, so that the loop vectorises.
bool all_below(const float* values, Size size, float limit) {
  int32_t others = 0;
  for (Size at = 0; at < size; ++at) others |= !(values[at] < limit);
  return others == 0;
}

}  // namespace

AttentionMask::AttentionMask(const Tensor& tensor, Size examples, Size heads, Size tokens)
    : data_(tensor.floats()), heads_(heads), tokens_(tokens) {
  const Size full[kAxes] = {examples, heads, tokens, tokens};
  const int missing = kAxes - tensor.shape.rank;
  require(missing >= 0, "the mask has more than four dimensions");
  Size stride = 1;
  for (int axis = kKey; axis >= missing; --axis) {
    const Size size = Size(tensor.shape.dims[axis - missing]);
    require(size == 1 || size == full[axis],
            "the mask does not broadcast to [batch, heads, tokens, tokens]");
    strides_[axis] = size == 1 ? 0 : stride;
    stride *= size;
  }
}

OpenKeys AttentionMask::open_keys(Size example) const {
  const OpenKeys all{tokens_, false};
  if (has_one_key() && tokens_ > 1) return all;
  Size count = 1;
  for (Size head = 0; head < (strides_[kHead] ? heads_ : 1); ++head) {
    // A causal mask's last query sees the most, and so ends the search soonest.
    for (Size query = strides_[kQuery] ? tokens_ - 1 : 0; query >= 0; --query) {
      const float* row = rows(example, head, query).data;
      if (!std::isfinite(row[0])) return all;
      const float limit = row[0] - kShutOut;
      if (all_below(row + count, tokens_ - count, limit)) continue;
      for (count = tokens_; row[count - 1] < limit;) --count;
      if (count == tokens_) return all;
    }
  }
  return {count, count == 1};
}

}  // namespace goboc
