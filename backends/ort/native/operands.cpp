#include "operands.h"

#include <algorithm>

#include "error.h"

namespace goboc {

WeightOperand::WeightOperand(const Node& node, int index, const Settings& settings, bool for_int8)
    : index_(index), path_(settings.path), want_int8_(for_int8 && !settings.exact) {
  if (const std::optional<Tensor> blob = node.constant(index)) constant_ = read(*blob);
}

std::shared_ptr<const Weight> WeightOperand::get(Call& call) const {
  if (constant_) return constant_;
  const Tensor blob = call.input(index_);
  Identity identity{blob.data, blob.type == Type::kUint8 ? blob.size() : 0, {}};
  std::copy_n(static_cast<const uint8_t*>(blob.data), std::min(identity.size, kHeaderBytes),
              identity.header.begin());
  const std::lock_guard<std::mutex> lock(mutex_);
  if (!latest_ || identity.data != latest_identity_.data ||
      identity.size != latest_identity_.size || identity.header != latest_identity_.header) {
    latest_ = read(blob);
    latest_identity_ = identity;
  }
  return latest_;
}

std::shared_ptr<const Weight> WeightOperand::read(const Tensor& blob) const {
  require(blob.type == Type::kUint8 && blob.shape.rank == 1,
          "a weight must be a uint8 vector; compile the model again");
  return std::make_shared<const Weight>(static_cast<const uint8_t*>(blob.data), blob.size(), path_,
                                        want_int8_);
}

}  // namespace goboc
