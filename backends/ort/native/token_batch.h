// A padded batch as an encoder sees it: which tokens it computes, and in what order.
#pragma once

#include "packing.h"

namespace goboc {

// A tensor that broadcasts to [batch, tokens], or with `has_features` to [batch, tokens, width].
class ByToken {
 public:
  ByToken(const Tensor& tensor, bool has_features);

  Size batch() const { return batch_; }
  Size tokens() const { return tokens_; }
  // The number of a token's index, or of its row of features.
  Size at(Size example, Size token) const {
    return (batch_ > 1 ? example * tokens_ : 0) + (tokens_ > 1 ? token : 0);
  }

 private:
  Size batch_ = 1, tokens_ = 1;
};

// How an attention mask's value m becomes what is added to the scores. For 0 and 1 all are alike.
enum class MaskForm {
  kNonzero,  // fill if m is 0, else 0
  kOne,      // 0 if m is 1, else fill
  kLinear,   // (1 - m) * fill
};

// What the outputs and the steps of an encoder read.
struct Reads {
  bool padding, picked;
  bool distances;  // between tokens, so that padding among the real ones stays
};

struct MaskRule {
  MaskForm form;
  float fill;
};

// The rows of a run of examples.
struct PackedRows : Packing {
  Size first_example;
  std::vector<Size> tokens;  // by row: its place in its example
};

class TokenBatch {
 public:
  TokenBatch(Size batch, Size tokens, const Tensor& mask, const Tensor& picked, MaskRule rule,
             Reads reads, bool exact);

  Size batch() const { return batch_; }
  Size tokens() const { return tokens_; }
  float mask(Size example, Size token) const;
  // How many rows `pack` gives an example.
  Size rows(Size example) const;
  void pack(Size first_example, Size end, PackedRows& into) const;

 private:
  float additive(float mask) const;
  Size picked(Size example) const;
  bool keeps_padding(Size example) const;
  // The tokens that stay whatever their mask: the first of them, and their end.
  std::pair<Size, Size> kept_run(Size example) const;

  Size batch_, tokens_;
  const Tensor &mask_, &picked_;
  ByToken mask_layout_;
  MaskRule rule_;
  Reads reads_;
  bool exact_;
};

}  // namespace goboc
