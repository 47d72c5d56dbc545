#include "host/ort_host.h"

#include "error.h"

namespace goboc::ort {
namespace {

Tensor view(const Api* api, const Value* value) {
  TypeAndShape* info = nullptr;
  check(api, GetTensorTypeAndShape(api, value, &info));
  const auto release = [api](TypeAndShape* held) { ReleaseTensorTypeAndShapeInfo(api, held); };
  const std::unique_ptr<TypeAndShape, decltype(release)> owner(info, release);
  int type = 0;
  size_t rank = 0;
  void* data = nullptr;
  check(api, GetTensorElementType(api, info, &type));
  check(api, GetDimensionsCount(api, info, &rank));
  require(rank <= kMaxRank, "an input has more than 16 dimensions; reshape it first");
  check(api, GetTensorMutableData(api, value, &data));
  Tensor tensor{Type(type), {int(rank)}, data};
  check(api, GetDimensions(api, info, tensor.shape.dims, rank));
  return tensor;
}

}  // namespace

void check(const Api* api, Status* status) {
  if (!status) return;
  const Error error(GetErrorMessage(api, status));
  ReleaseStatus(api, status);
  throw error;
}

std::string RuntimeNode::name() const {
  size_t size = 0;
  check(api_, KernelInfo_GetNodeName(api_, info_, nullptr, &size));
  std::string text(size, '\0');
  check(api_, KernelInfo_GetNodeName(api_, info_, text.data(), &size));
  return text.c_str();
}

int64_t RuntimeNode::integer(const char* name) const {
  int64_t value = 0;
  check(api_, KernelInfoGetAttribute_int64(api_, info_, name, &value));
  return value;
}

float RuntimeNode::real(const char* name) const {
  float value = 0;
  check(api_, KernelInfoGetAttribute_float(api_, info_, name, &value));
  return value;
}

std::vector<int64_t> RuntimeNode::integers(const char* name) const {
  size_t size = 0;
  check(api_, KernelInfoGetAttributeArray_int64(api_, info_, name, nullptr, &size));
  std::vector<int64_t> values(size);
  if (size) check(api_, KernelInfoGetAttributeArray_int64(api_, info_, name, values.data(), &size));
  return values;
}

std::string RuntimeNode::text(const char* name) const {
  size_t size = 0;
  check(api_, KernelInfoGetAttribute_string(api_, info_, name, nullptr, &size));
  std::string value(size, '\0');
  check(api_, KernelInfoGetAttribute_string(api_, info_, name, value.data(), &size));
  return value.c_str();
}

std::optional<Tensor> RuntimeNode::constant(int input) const {
  size_t count = 0;
  check(api_, KernelInfo_GetInputCount(api_, info_, &count));
  if (size_t(input) >= count) return Tensor{};
  int is_constant = 0;
  const Value* value = nullptr;
  check(api_, KernelInfoGetConstantInput_tensor(api_, info_, input, &is_constant, &value));
  if (!is_constant || !value) return std::nullopt;
  return view(api_, value);
}

Tensor RuntimeCall::input(int index) {
  size_t count = 0;
  const Value* value = nullptr;
  check(api_, KernelContext_GetInputCount(api_, context_, &count));
  if (size_t(index) < count) check(api_, KernelContext_GetInput(api_, context_, index, &value));
  return value ? view(api_, value) : Tensor{};
}

void* RuntimeCall::output(const Shape& shape, int index) {
  Value* value = nullptr;
  void* data = nullptr;
  check(api_, KernelContext_GetOutput(api_, context_, index, shape.dims, shape.rank, &value));
  require(value != nullptr, "the node lacks an output");
  check(api_, GetTensorMutableData(api_, value, &data));
  return data;
}

void RuntimeCall::parallel_for(void (*task)(void*, size_t), size_t count, void* argument) {
  check(api_, KernelContext_ParallelFor(api_, context_, task, count, 0, argument));
}

}  // namespace goboc::ort
