// The inputs of an op that are usually constants, and so are read once.
#pragma once

#include <array>
#include <mutex>

#include "op.h"
#include "weight.h"

namespace goboc {

// A bias or another small tensor.
class Operand {
 public:
  Operand(const Node& node, int index) : index_(index), constant_(node.constant(index)) {}

  Tensor get(Call& call) const { return constant_ ? *constant_ : call.input(index_); }

 private:
  int index_;
  std::optional<Tensor> constant_;
};

// A container. The runtime does not call it a constant when a subgraph captures it or a caller may
// override it; it is then checked on the first call, and again whenever another one arrives.
class WeightOperand {
 public:
  WeightOperand(const Node& node, int index, const Settings& settings, bool for_int8 = true);

  // Hold the result for the length of the call.
  std::shared_ptr<const Weight> get(Call& call) const;

 private:
  struct Identity {
    const void* data;
    Size size;
    std::array<uint8_t, kHeaderBytes> header;  // holds the checksum
  };

  std::shared_ptr<const Weight> read(const Tensor& blob) const;

  int index_;
  const CpuPath& path_;
  bool want_int8_;
  std::shared_ptr<const Weight> constant_;
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const Weight> latest_;
  mutable Identity latest_identity_{};
};

}  // namespace goboc
