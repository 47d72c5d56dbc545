// `Node` and `Call` as ONNX Runtime provides them.
#pragma once

#include <string>

#include "host/ort_api.h"
#include "op.h"

namespace goboc::ort {

// Throws the message of a failed status, and releases it.
void check(const Api* api, Status* status);

class RuntimeNode final : public Node {
 public:
  RuntimeNode(const Api* api, const KernelInfo* info) : api_(api), info_(info) {}

  std::string name() const;
  int64_t integer(const char* name) const override;
  float real(const char* name) const override;
  std::vector<int64_t> integers(const char* name) const override;
  std::string text(const char* name) const override;
  std::optional<Tensor> constant(int input) const override;

 private:
  const Api* api_;
  const KernelInfo* info_;
};

class RuntimeCall final : public Call {
 public:
  RuntimeCall(const Api* api, Context* context) : api_(api), context_(context) {}

  Tensor input(int index) override;
  void* output(const Shape& shape, int index) override;
  void parallel_for(void (*task)(void*, size_t), size_t count, void* argument) override;

 private:
  const Api* api_;
  Context* context_;
};

}  // namespace goboc::ort
