#include "token_batch.h"

#include <algorithm>

#include "error.h"

namespace goboc {

ByToken::ByToken(const Tensor& tensor, bool has_features) {
  const int rank = tensor.shape.rank - has_features;
  require(rank >= 0 && rank <= 2, "an input does not broadcast to [batch, tokens]");
  if (rank > 0) tokens_ = Size(tensor.shape.dims[rank - 1]);
  if (rank > 1) batch_ = Size(tensor.shape.dims[0]);
}

TokenBatch::TokenBatch(Size batch, Size tokens, const Tensor& mask, const Tensor& picked,
                       MaskRule rule, Reads reads, bool exact)
    : batch_(batch),
      tokens_(tokens),
      mask_(mask),
      picked_(picked),
      mask_layout_(mask, false),
      rule_(rule),
      reads_(reads),
      exact_(exact) {
  const bool is_index = mask.type == Type::kInt32 || mask.type == Type::kInt64;
  require(is_index || mask.type == Type::kFloat || mask.type == Type::kBool ||
              mask.type == Type::kUint8,
          "the mask must be int64, int32, uint8, bool or float32");
  require(picked.type == Type::kInt64 && (picked.size() == 1 || picked.size() == batch),
          "the picked token must be int64, with one for each example or one for all");
}

float TokenBatch::mask(Size example, Size token) const {
  const Size at = mask_layout_.at(example, token);
  switch (mask_.type) {
    case Type::kFloat:
      return mask_.floats()[at];
    case Type::kBool:
    case Type::kUint8:
      return static_cast<const uint8_t*>(mask_.data)[at];
    default:
      return static_cast<float>(mask_.index(at));
  }
}

float TokenBatch::additive(float mask) const {
  if (rule_.form == MaskForm::kLinear) return (1 - mask) * rule_.fill;
  return (rule_.form == MaskForm::kOne ? mask == 1 : mask != 0) ? 0 : rule_.fill;
}

Size TokenBatch::picked(Size example) const {
  const int64_t given = picked_.index(picked_.size() > 1 ? example : 0);
  if (given >= -tokens_ && given < tokens_) return Size(given < 0 ? given + tokens_ : given);
  throw Error("index " + std::to_string(given) + " is out of range for " + std::to_string(tokens_) +
              " tokens");
}

// Padding may go only if it has no weight in attention, which takes one real key to outweigh it.
bool TokenBatch::keeps_padding(Size example) const {
  if (reads_.padding || exact_ || !(rule_.fill < -kShutOut)) return true;
  bool is_read = reads_.picked;
  for (Size token = 0; token < tokens_; ++token) {
    const float value = mask(example, token);
    if (additive(value) == 0) return false;
    is_read |= value != 0;
  }
  return is_read;
}

std::pair<Size, Size> TokenBatch::kept_run(Size example) const {
  if (keeps_padding(example)) return {0, tokens_};
  if (!reads_.distances) return {0, 0};
  // A token that is read but masked may have no open key in its window, and then attends to all.
  if (reads_.picked && mask(example, picked(example)) == 0) return {0, tokens_};
  Size first = tokens_, end = 0;
  for (Size token = 0; token < tokens_; ++token) {
    const float value = mask(example, token);
    if (value == 0) continue;
    if (additive(value) != 0) return {0, tokens_};
    first = std::min(first, token);
    end = token + 1;
  }
  return {std::min(first, end), end};
}

Size TokenBatch::rows(Size example) const {
  if (const auto [first, end] = kept_run(example); end > first) return end - first;
  Size rows = reads_.picked && mask(example, picked(example)) == 0;
  for (Size token = 0; token < tokens_; ++token) rows += mask(example, token) != 0;
  return rows;
}

void TokenBatch::pack(Size first_example, Size end, PackedRows& into) const {
  into.first_example = first_example;
  into.examples.clear();
  into.mask.clear();
  into.tokens.clear();
  for (Size example = first_example; example < end; ++example) {
    const Size first_row = Size(into.tokens.size()), wanted = reads_.picked ? picked(example) : -1;
    Size picked_row = -1;
    const auto add = [&](Size token) {
      if (token == wanted) picked_row = Size(into.tokens.size());
      into.tokens.push_back(token);
      into.mask.push_back(additive(mask(example, token)));
    };
    const auto [first_kept, kept_end] = kept_run(example);
    for (Size token = 0; token < tokens_; ++token) {
      if ((token >= first_kept && token < kept_end) || mask(example, token) != 0) add(token);
    }
    // Last, where it is no key, so that the real tokens' results are as they would be without it.
    if (reads_.picked && picked_row < 0) add(wanted);
    const Size rows = Size(into.tokens.size()) - first_row;
    OpenKeys open = OpenKeys::all(rows);
    if (rows > 0 && !exact_) {
      const Tensor keys{Type::kFloat, {1, {rows}}, into.mask.data() + first_row};
      open = AttentionMask(keys, 1, 1, rows, rows).open_keys(0);
    }
    into.examples.push_back({first_row, rows, open, picked_row});
  }
}

}  // namespace goboc
