#include "attention_mask.h"

#include <algorithm>
#include <limits>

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

OpenKeys OpenKeys::within(const Window& window, Size queries, Size keys) const {
  const bool reaches = first <= window.last && queries - 1 + window.first < first + count;
  if (reaches && window.fill < floor - kShutOut) return *this;
  // A query with no open key in its window attends to all alike, unless the fill is infinite.
  if (window.fill == -INFINITY && others_are_infinite) return {first, count, false, floor, true};
  return all(keys);
}

AttentionMask::AttentionMask(const Tensor& tensor, Size examples, Size heads, Size queries,
                             Size keys)
    : data_(tensor.floats()), heads_(heads), queries_(queries), keys_(keys) {
  const Size full[kAxes] = {examples, heads, queries, keys};
  const int missing = kAxes - tensor.shape.rank;
  require(missing >= 0, "the mask has more than four dimensions");
  Size stride = 1;
  for (int axis = kKey; axis >= missing; --axis) {
    const Size size = Size(tensor.shape.dims[axis - missing]);
    require(size == 1 || size == full[axis],
            "the mask does not broadcast to [batch, heads, queries, keys]");
    strides_[axis] = size == 1 ? 0 : stride;
    stride *= size;
  }
}

OpenKeys AttentionMask::open_keys(Size example) const {
  const OpenKeys all = OpenKeys::all(keys_);
  if (keys_ == 0 || (has_one_key() && keys_ > 1)) return all;
  // A causal mask's last query sees the most, and so ends the search soonest.
  const Size last_query = strides_[kQuery] ? queries_ - 1 : 0;
  const float* const widest = rows(example, 0, last_query).data;
  const Size anchor = std::max_element(widest, widest + keys_) - widest;
  Size first = anchor, end = anchor + 1;
  for (Size head = 0; head < (strides_[kHead] ? heads_ : 1); ++head) {
    for (Size query = last_query; query >= 0; --query) {
      const float* row = rows(example, head, query).data;
      if (!std::isfinite(row[anchor])) return all;
      const float limit = row[anchor] - kShutOut;
      if (!all_below(row, first, limit)) {
        for (first = 0; row[first] < limit;) ++first;
      }
      if (!all_below(row + end, keys_ - end, limit)) {
        for (end = keys_; row[end - 1] < limit;) --end;
      }
      if (end - first == keys_ && keys_ > 1) return all;
    }
  }
  OpenKeys open{first, end - first, end - first == 1, -INFINITY, false};
  if (strides_[kHead] || strides_[kQuery]) return open;
  open.floor = *std::min_element(widest + first, widest + end);
  constexpr float kLowest = std::numeric_limits<float>::lowest();
  open.others_are_infinite =
      all_below(widest, first, kLowest) && all_below(widest + end, keys_ - end, kLowest);
  return open;
}

}  // namespace goboc
