// softmax(scale · Q Kᵀ + mask) · V for one head, a few queries at a time.
//
// Masked keys get a probability of exactly zero and sums run in one order, so padding an example
// does not change its result.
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
        key_panels_(scratch),
        value_panels_(key_panels_ + depth_ * keys_ / kValues),
        scores_(value_panels_ + depth_ * keys_ / kValues),
        mask_(scores_ + kQueryRows * keys_),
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
    score(first, rows, scales);
    // The steps of the softmax are separate loops, so that the rows' latencies overlap.
    for (Size row = 0; row < rows; ++row) {
      if (head_.mask.stride || first + row == 0) fill_mask(first + row);
      highest[row] = add_mask(scores_ + row * keys_, scales[row] * head_.scale);
    }
    for (Size key = 0; key < keys_; key += kRunKeys) {
      const Size keys = at_most(keys_ - key, kRunKeys);
      for (Size row = 0; row < rows; ++row) {
        scales[row] = exponentiate(scores_ + row * keys_, key, keys, highest[row], sums[row]);
      }
      mix_values(rows, key, keys, scales);
      for (Size row = 0; row < rows; ++row) {
        add_to_context(first + row, rows_ + row * depth_, scales[row], key == 0,
                       key + keys == keys_ ? sums[row] : 1);
      }
    }
  }

 private:
  static constexpr int kValues = Operands::kValues, kLanes = Isa::kLanes;
  // Probabilities are rounded in runs of keys, each to steps of its own sum. Those under half a
  // step vanish, which takes at most 0.4% of a run's sum, however long the input.
  static constexpr Size kRunKeys = 256;

  void score(Size first, Size rows, float* scales) {
    const Matrix<const float> queries{head_.queries.data + first * head_.queries.stride,
                                      head_.queries.stride};
    const Size elements = depth_ / kValues;
    float factors[kQueryRows];
    Operands::measure(queries, rows, head_.depth, scales, factors);
    for (Size row = 0; row < rows; ++row) {
      pack_row<Isa, Operands>(queries.data + row * queries.stride, head_.depth, factors[row],
                              rows_ + row * elements);
    }
    for (Size key = 0; key < keys_; key += kPanelColumns) {
      matmul_panel<Isa, Operands>({rows_, elements}, rows, key_panels_ + key * elements, elements,
                                  {scores_ + key, keys_});
    }
  }

  // The mask of one query, with spare keys shut out.
  void fill_mask(Size query) {
    const float* from = head_.mask.data + query * head_.mask.stride;
    if (head_.mask_has_one_key) {
      for (Size key = 0; key < head_.key_count; ++key) mask_[key] = *from;
    } else {
      std::memcpy(mask_, from, head_.key_count * sizeof(float));
    }
    for (Size key = head_.key_count; key < keys_; ++key) mask_[key] = -INFINITY;
  }

  // Returns the highest score.
  float add_mask(float* scores, float scale) const {
    const float *mask = mask_, *scales = key_scales_;
    auto highest = Isa::splat(-INFINITY);
    for (Size key = 0, keys = keys_; key < keys; key += kLanes) {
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
    constexpr float kLog2OfE = 1.44269504f;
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
      float* powers = scores_ + row * keys_ + first;
      const float factor = Operands::factor_for_sum(scales[row]);
      if (kValues > 1) pack_row<Isa, Operands>(powers, keys, factor, powers);
      scales[row] = 1 / factor;
    }
    const Size all = key_elements<Isa, Operands>(head_.key_count), done = first / kValues;
    for (Size at = 0; at < depth_; at += kPanelColumns) {
      matmul_panel<Isa, Operands>({scores_ + first, keys_}, rows,
                                  value_panels_ + at * all + done * kPanelColumns,
                                  at_most(all - done, keys / kValues), {rows_ + at, depth_});
    }
  }

  // context = (context + product * scale) / sum
  void add_to_context(Size query, const float* product, float scale, bool is_first, float sum) {
    float* to = head_.context.data + query * head_.context.stride;
    const Size depth = head_.depth;
    if (head_.nan_to_zero && sum != sum) {
      // Zero times V, which keeps any NaN that V has.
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
  float *const key_panels_, *const value_panels_, *const scores_, *const mask_;
  float *const key_scales_, *const value_scales_;
  float* const rows_;  // [kQueryRows][depth_]: keys, queries and sums on their way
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
