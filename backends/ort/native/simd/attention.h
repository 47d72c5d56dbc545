// softmax(scale · Q Kᵀ + mask) · V for one head, a few queries at a time.
//
// Masked keys get a probability of exactly zero and sums run in one order, so padding an example
// does not change its result, and neither does leaving out the keys beyond a window.
#pragma once

#include "simd/attention_operands.h"
#include "simd/elementwise.h"

namespace goboc {
namespace {

// `Operands` is FloatOperands or PairOperands.
template <class Isa, class Operands>
class Head {
 public:
  Head(const AttentionHead& head, float* scratch)
      : head_(head),
        keys_(padded_to_panel(head.key_count)),
        depth_(padded_to_panel(head.depth)),
        stride_(keys_ + kScoreGap),
        key_panels_(scratch),
        value_panels_(key_panels_ + depth_ * keys_ / kValues),
        scores_(value_panels_ + depth_ * keys_ / kValues),
        mask_(scores_ + kQueryRows * stride_),
        key_scales_(mask_ + keys_),
        value_scales_(key_scales_ + keys_),
        rows_(value_scales_ + keys_) {
    float* const factors = scores_;
    for (Size key = head.key_count; key < keys_; ++key) key_scales_[key] = value_scales_[key] = 0;
    Operands::measure(head.keys, head.key_count, head.depth, key_scales_, factors);
    pack_keys<Isa, Operands>(head, factors, rows_, key_panels_);
    Operands::measure(head.values, head.key_count, head.depth, value_scales_, factors);
    pack_values<Isa, Operands>(head, factors, value_panels_);
  }

  // For up to kQueryRows queries.
  void attend(Size first, Size rows) {
    float scales[kQueryRows], highest[kQueryRows], sums[kQueryRows] = {};
    Keys seen = in_window(first, rows);
    score(first, rows, seen, scales, highest);
    if (seen.end - seen.first < keys_ && has_blind_query(rows, highest)) {
      score(first, rows, seen = {0, keys_}, scales, highest);
    }
    // The steps of the softmax are separate loops, so that the rows' latencies overlap.
    for (Size key = seen.first, keys; key < seen.end; key += keys) {
      keys = at_most(seen.end - key, kRunKeys - key % kRunKeys);
      for (Size row = 0; row < rows; ++row) {
        scales[row] = exponentiate(scores_ + row * stride_, key, keys, highest[row], sums[row]);
      }
      mix_values(rows, key, keys, scales);
      for (Size row = 0; row < rows; ++row) {
        add_to_context(first + row, rows_ + row * depth_, scales[row], key == seen.first,
                       key + keys == seen.end ? sums[row] : 1);
      }
    }
  }

 private:
  static constexpr int kValues = Operands::kValues, kLanes = Isa::kLanes;
  // Probabilities are rounded in runs of keys, each to steps of its own sum. Those under half a
  // step vanish, which takes at most 0.4% of a run's sum, however long the input.
  static constexpr Size kRunKeys = 256;

  // In whole panels.
  struct Keys {
    Size first, end;
  };

  static Size within(Size value, Size low, Size high) {
    return value < low ? low : at_most(value, high);
  }

  Keys in_window(Size first, Size rows) const {
    if (!head_.has_window) return {0, keys_};
    const Size low = within(first + head_.window.first, 0, keys_ - 1);
    const Size end = within(first + rows + head_.window.last, low + 1, keys_);
    return {low / kPanelColumns * kPanelColumns, padded_to_panel(end)};
  }

  // Whether the keys outside some query's window have weight, because all within it are masked.
  bool has_blind_query(Size rows, const float* highest) const {
    if (head_.window.fill == -INFINITY) return false;
    for (Size row = 0; row < rows; ++row) {
      if (highest[row] <= head_.window.fill + kShutOut / 2) return true;
    }
    return false;
  }

  // Also finds each row's highest score.
  void score(Size first, Size rows, Keys seen, float* scales, float* highest) {
    const Matrix<const float> queries{head_.queries.data + first * head_.queries.stride,
                                      head_.queries.stride};
    const Size elements = depth_ / kValues;
    float factors[kQueryRows];
    Operands::measure(queries, rows, head_.depth, scales, factors);
    for (Size row = 0; row < rows; ++row) {
      pack_row<Isa, Operands>(queries.data + row * queries.stride, head_.depth, factors[row],
                              rows_ + row * elements);
    }
    for (Size key = seen.first; key < seen.end; key += kPanelColumns) {
      matmul_panel<Isa, Operands>({rows_, elements}, rows, key_panels_ + key * elements, elements,
                                  {scores_ + key, stride_});
    }
    const bool varies = head_.mask.stride || head_.has_window || head_.distances;
    for (Size row = 0; row < rows; ++row) {
      if (varies || first + row == 0) fill_mask(first + row, seen);
      highest[row] = add_mask(scores_ + row * stride_, seen, scales[row] * head_.scale);
    }
  }

  // The mask of one query, with spare keys shut out.
  void fill_mask(Size query, Keys seen) {
    float* const mask = mask_;
    const float *from = head_.mask.data + query * head_.mask.stride, fill = head_.window.fill;
    const Size end = at_most(seen.end, head_.key_count);
    const Size low = within(query + head_.window.first, seen.first, end);
    const Size high = within(query + head_.window.last + 1, low, end);
    if (head_.mask_has_one_key) {
      for (Size key = low; key < high; ++key) mask[key] = *from;
    } else {
      std::memcpy(mask + low, from + low, (high - low) * sizeof(float));
    }
    for (Size key = seen.first; key < low; ++key) mask[key] = fill;
    for (Size key = high; key < end; ++key) mask[key] = fill;
    if (const float* biases = head_.distances) {
      for (Size key = seen.first; key < end; ++key) mask[key] += biases[key - query];
    }
    for (Size key = end; key < seen.end; ++key) mask[key] = -INFINITY;
  }

  // Returns the highest score.
  float add_mask(float* scores, Keys seen, float scale) const {
    const float *mask = mask_, *scales = key_scales_;
    auto highest = Isa::splat(-INFINITY);
    for (Size key = seen.first; key < seen.end; key += kLanes) {
      const auto product = Isa::mul(Isa::load(scores + key), Isa::load(scales + key));
      const auto score = Isa::fma(product, Isa::splat(scale), Isa::load(mask + key));
      Isa::store(scores + key, score);
      highest = Isa::max(score, highest);
    }
    return Isa::highest(highest);
  }

  // Turns a run of scores into powers whose largest overall is 1, and adds them to `sum`. Leaves
  // each times its value's scale, and returns the sum of those.
  float exponentiate(float* scores, Size first, Size keys, float highest, float& sum) const {
    const float* scales = value_scales_;
    auto sums = Isa::splat(0), weighted_sums = sums;
    for (Size key = first; key < first + keys; key += kLanes) {
      const auto below = Isa::sub(Isa::load(scores + key), Isa::splat(highest));
      const auto exponent = Isa::max(Isa::splat(-127), Isa::mul(below, Isa::splat(kLog2OfE)));
      const auto power = exp2_in_range<Isa, Operands::kIsRough>(exponent);
      const auto weighted = Isa::mul(power, Isa::load(scales + key));
      Isa::store(scores + key, weighted);
      sums = Isa::add(sums, power);
      weighted_sums = Isa::add(weighted_sums, weighted);
    }
    sum += Isa::sum(sums);
    return Isa::sum(weighted_sums);
  }

  // Multiplies a run of powers by V. Each row's sum in `scales` becomes the scale of its product.
  void mix_values(Size rows, Size first, Size keys, float* scales) {
    for (Size row = 0; row < rows; ++row) {
      float* powers = scores_ + row * stride_ + first;
      const float factor = Operands::factor_for_sum(scales[row]);
      if (kValues > 1) pack_row<Isa, Operands>(powers, keys, factor, powers);
      scales[row] = 1 / factor;
    }
    const Size all = key_elements<Isa, Operands>(head_.key_count), done = first / kValues;
    for (Size at = 0; at < depth_; at += kPanelColumns) {
      matmul_panel<Isa, Operands>({scores_ + first, stride_}, rows,
                                  value_panels_ + at * all + done * kPanelColumns,
                                  at_most(all - done, keys / kValues), {rows_ + at, depth_});
    }
  }

  // context = (context + product * scale) / sum
  void add_to_context(Size query, const float* product, float scale, bool is_first, float sum) {
    float* to = head_.context.data + query * head_.context.stride;
    const Size depth = head_.depth;
    if (head_.nan_to_zero && sum != sum) {
      if (zeros_) {
        if (zeros_ != to) std::memcpy(to, zeros_, depth * sizeof(float));
        return;
      }
      // Zero times V, which keeps any NaN that V has.
      zeros_ = to;
      std::memset(to, 0, depth * sizeof(float));
      for (Size key = 0; key < head_.key_count; ++key) {
        const float* values = head_.values.data + key * head_.values.stride;
        for (Size at = 0; at < depth; ++at) to[at] += 0 * values[at];
      }
      return;
    }
    const float share = 1 / sum;
    Size at = 0;
    for (; at + kLanes <= depth; at += kLanes) {
      const auto earlier = is_first ? Isa::splat(0) : Isa::load(to + at);
      const auto total = Isa::fma(Isa::load(product + at), Isa::splat(scale), earlier);
      Isa::store(to + at, Isa::mul(total, Isa::splat(share)));
    }
    for (; at < depth; ++at) to[at] = (product[at] * scale + (is_first ? 0 : to[at])) * share;
  }

  const AttentionHead head_;
  const Size keys_, depth_;  // padded to a panel
  const Size stride_;        // of the scores
  float *const key_panels_, *const value_panels_, *const scores_, *const mask_;
  float *const key_scales_, *const value_scales_;
  float* const rows_;             // [kQueryRows][depth_]: keys, queries and sums on their way
  const float* zeros_ = nullptr;  // the context of an earlier query that had no key
};

template <class Isa, class Operands>
void attend(const AttentionHead& head, float* scratch) {
  Head<Isa, Operands> packed(head, scratch);
  for (Size first = 0; first < head.query_count; first += kQueryRows) {
    packed.attend(first, at_most(head.query_count - first, kQueryRows));
  }
}

}  // namespace
}  // namespace goboc
