// The few entries of ONNX Runtime's C interface that the library calls, at API version 17.
//
// The interface is a table of function pointers that only grows at its end, so an entry is named by
// its slot and the library needs neither the runtime's headers nor its binary.
#pragma once

#include <cstddef>
#include <cstdint>

#if defined(_WIN32)
#define ORT_CALL __stdcall
#else
#define ORT_CALL
#endif

namespace goboc::ort {

constexpr uint32_t kApiVersion = 17;
constexpr int kFail = 1, kInvalidArgument = 2, kInvalidGraph = 10;  // status codes
constexpr int kRequired = 0, kOptional = 1, kVariadic = 2, kDefaultMemory = 0;

struct Status;  // null is success
struct Options;
struct Domain;
struct Value;
struct TypeAndShape;
struct KernelInfo;
struct Context;
struct CustomOp;

using Api = void (*const)();  // the first slot

struct ApiBase {
  const Api*(ORT_CALL* get_api)(uint32_t version);  // null if the runtime is older
  const char*(ORT_CALL* get_version)();
};

template <int Slot, class Result, class... Arguments>
struct Entry {
  Result operator()(const Api* api, Arguments... arguments) const {
    return reinterpret_cast<Result(ORT_CALL*)(Arguments...)>(api[Slot])(arguments...);
  }
};

// ENTRY(slot, name, result, arguments...). testing/check_ort_api.cpp holds each against the
// runtime's own header.
// clang-format off
#define GOBOC_ORT_ENTRIES(ENTRY) \
  ENTRY(0, CreateStatus, Status*, int, const char*) \
  ENTRY(2, GetErrorMessage, const char*, const Status*) \
  ENTRY(26, CreateCustomOpDomain, Status*, const char*, Domain**) \
  ENTRY(27, CustomOpDomain_Add, Status*, Domain*, const CustomOp*) \
  ENTRY(28, AddCustomOpDomain, Status*, Options*, Domain*) \
  ENTRY(51, GetTensorMutableData, Status*, const Value*, void**) \
  ENTRY(60, GetTensorElementType, Status*, const TypeAndShape*, int*) \
  ENTRY(61, GetDimensionsCount, Status*, const TypeAndShape*, size_t*) \
  ENTRY(62, GetDimensions, Status*, const TypeAndShape*, int64_t*, size_t) \
  ENTRY(65, GetTensorTypeAndShape, Status*, const Value*, TypeAndShape**) \
  ENTRY(85, KernelInfoGetAttribute_float, Status*, const KernelInfo*, const char*, float*) \
  ENTRY(86, KernelInfoGetAttribute_int64, Status*, const KernelInfo*, const char*, int64_t*) \
  ENTRY(87, KernelInfoGetAttribute_string, Status*, const KernelInfo*, const char*, char*, \
        size_t*) \
  ENTRY(88, KernelContext_GetInputCount, Status*, const Context*, size_t*) \
  ENTRY(90, KernelContext_GetInput, Status*, const Context*, size_t, const Value**) \
  ENTRY(91, KernelContext_GetOutput, Status*, Context*, size_t, const int64_t*, size_t, Value**) \
  ENTRY(93, ReleaseStatus, void, Status*) \
  ENTRY(99, ReleaseTensorTypeAndShapeInfo, void, TypeAndShape*) \
  ENTRY(130, AddSessionConfigEntry, Status*, Options*, const char*, const char*) \
  ENTRY(163, KernelInfoGetAttributeArray_int64, \
        Status*, const KernelInfo*, const char*, int64_t*, size_t*) \
  ENTRY(230, KernelInfo_GetInputCount, Status*, const KernelInfo*, size_t*) \
  ENTRY(237, HasSessionConfigEntry, Status*, const Options*, const char*, int*) \
  ENTRY(238, GetSessionConfigEntry, Status*, const Options*, const char*, char*, size_t*) \
  ENTRY(244, KernelInfo_GetNodeName, Status*, const KernelInfo*, char*, size_t*) \
  ENTRY(249, KernelInfoGetConstantInput_tensor, \
        Status*, const KernelInfo*, size_t, int*, const Value**) \
  ENTRY(274, KernelContext_ParallelFor, \
        Status*, const Context*, void (*)(void*, size_t), size_t, size_t, void*)
// clang-format on

#define GOBOC_DECLARE(slot, name, ...) constexpr Entry<slot, __VA_ARGS__> name;
GOBOC_ORT_ENTRIES(GOBOC_DECLARE)
#undef GOBOC_DECLARE

// The runtime's OrtCustomOp, field for field.
struct CustomOp {
  uint32_t version;
  void* create_kernel_v1;
  const char*(ORT_CALL* name)(const CustomOp*);
  const char*(ORT_CALL* provider)(const CustomOp*);  // null is the CPU
  int(ORT_CALL* input_type)(const CustomOp*, size_t);
  size_t(ORT_CALL* input_count)(const CustomOp*);
  int(ORT_CALL* output_type)(const CustomOp*, size_t);
  size_t(ORT_CALL* output_count)(const CustomOp*);
  void* compute_v1;
  void(ORT_CALL* destroy_kernel)(void*);
  int(ORT_CALL* input_kind)(const CustomOp*, size_t);
  int(ORT_CALL* output_kind)(const CustomOp*, size_t);
  int(ORT_CALL* input_memory_type)(const CustomOp*, size_t);
  int(ORT_CALL* fewest_variadic_inputs)(const CustomOp*);
  int(ORT_CALL* variadic_inputs_are_alike)(const CustomOp*);
  int(ORT_CALL* fewest_variadic_outputs)(const CustomOp*);
  int(ORT_CALL* variadic_outputs_are_alike)(const CustomOp*);
  Status*(ORT_CALL* create_kernel)(const CustomOp*, const Api*, const KernelInfo*, void**);
  Status*(ORT_CALL* compute)(void*, Context*);
  void* infer_output_shape;
  int(ORT_CALL* first_version)(const CustomOp*);
  int(ORT_CALL* last_version)(const CustomOp*);
};

}  // namespace goboc::ort
