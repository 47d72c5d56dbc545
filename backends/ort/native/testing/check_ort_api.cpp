// Holds host/ort_api.h against ONNX Runtime's own header. To compile is to pass: `make test-abi`.
#include <onnxruntime_c_api.h>

#include <type_traits>

#include "host/ort_api.h"
#include "op.h"

namespace goboc::ort {
namespace {

// A type as a call passes it: without const or noexcept, with an enum as the integer of its size,
// and with the runtime's opaque types under our names.
template <class T, class = void>
struct Passed {
  using Type = T;
};
template <class T>
using AsPassed = typename Passed<std::remove_const_t<T>>::Type;

template <class T>
struct Passed<T, std::enable_if_t<std::is_enum_v<T>>> {
  using Type = std::make_signed_t<T>;
};
template <class T>
struct Passed<T*> {
  using Type = AsPassed<T>*;
};
template <class Result, class... Arguments>
struct Passed<Result(Arguments...)> {
  using Type = AsPassed<Result>(AsPassed<Arguments>...);
};
template <class Result, class... Arguments>
struct Passed<Result(Arguments...) noexcept> : Passed<Result(Arguments...)> {};

#define OPAQUE(theirs, ours) \
  template <>                \
  struct Passed<theirs> : Passed<std::remove_const_t<ours>> {};
OPAQUE(OrtStatus, Status)
OPAQUE(OrtSessionOptions, Options)
OPAQUE(OrtCustomOpDomain, Domain)
OPAQUE(OrtValue, Value)
OPAQUE(OrtTensorTypeAndShapeInfo, TypeAndShape)
OPAQUE(OrtKernelInfo, KernelInfo)
OPAQUE(OrtKernelContext, Context)
OPAQUE(OrtCustomOp, CustomOp)
OPAQUE(OrtApiBase, ApiBase)
OPAQUE(OrtApi, Api)

template <class Theirs, class Ours>
constexpr bool kPassedAlike = std::is_same_v<AsPassed<Theirs>, AsPassed<Ours>>;

template <class Result, class... Arguments>
using Function = Result (*)(Arguments...);

// A later slot would be missing from the oldest runtime's table.
constexpr size_t kLastOf17 = offsetof(OrtApi, SessionOptionsAppendExecutionProvider_OpenVINO_V2);
static_assert(kApiVersion == 17);
#define ENTRY(slot, name, ...)                                        \
  static_assert(offsetof(OrtApi, name) == slot * sizeof(Api), #name); \
  static_assert(offsetof(OrtApi, name) <= kLastOf17, #name);          \
  static_assert(kPassedAlike<decltype(OrtApi::name), Function<__VA_ARGS__>>, #name);
GOBOC_ORT_ENTRIES(ENTRY)

#define PLACE(Theirs, their_field, Ours, our_field) \
  static_assert(offsetof(Theirs, their_field) == offsetof(Ours, our_field), #their_field)
#define FIELD(Theirs, their_field, Ours, our_field)                                \
  PLACE(Theirs, their_field, Ours, our_field);                                     \
  static_assert(kPassedAlike<decltype(Theirs::their_field),                        \
                             std::remove_reference_t<decltype(Ours{}.our_field)>>, \
                #their_field)

FIELD(OrtApiBase, GetApi, ApiBase, get_api);
FIELD(OrtApiBase, GetVersionString, ApiBase, get_version);

FIELD(OrtCustomOp, version, CustomOp, version);
PLACE(OrtCustomOp, CreateKernel, CustomOp, create_kernel_v1);
FIELD(OrtCustomOp, GetName, CustomOp, name);
FIELD(OrtCustomOp, GetExecutionProviderType, CustomOp, provider);
FIELD(OrtCustomOp, GetInputType, CustomOp, input_type);
FIELD(OrtCustomOp, GetInputTypeCount, CustomOp, input_count);
FIELD(OrtCustomOp, GetOutputType, CustomOp, output_type);
FIELD(OrtCustomOp, GetOutputTypeCount, CustomOp, output_count);
PLACE(OrtCustomOp, KernelCompute, CustomOp, compute_v1);
FIELD(OrtCustomOp, KernelDestroy, CustomOp, destroy_kernel);
FIELD(OrtCustomOp, GetInputCharacteristic, CustomOp, input_kind);
FIELD(OrtCustomOp, GetOutputCharacteristic, CustomOp, output_kind);
FIELD(OrtCustomOp, GetInputMemoryType, CustomOp, input_memory_type);
FIELD(OrtCustomOp, GetVariadicInputMinArity, CustomOp, fewest_variadic_inputs);
FIELD(OrtCustomOp, GetVariadicInputHomogeneity, CustomOp, variadic_inputs_are_alike);
FIELD(OrtCustomOp, GetVariadicOutputMinArity, CustomOp, fewest_variadic_outputs);
FIELD(OrtCustomOp, GetVariadicOutputHomogeneity, CustomOp, variadic_outputs_are_alike);
FIELD(OrtCustomOp, CreateKernelV2, CustomOp, create_kernel);
FIELD(OrtCustomOp, KernelComputeV2, CustomOp, compute);
PLACE(OrtCustomOp, InferOutputShapeFn, CustomOp, infer_output_shape);
FIELD(OrtCustomOp, GetStartVersion, CustomOp, first_version);
FIELD(OrtCustomOp, GetEndVersion, CustomOp, last_version);
static_assert(sizeof(CustomOp) == offsetof(OrtCustomOp, GetMayInplace), "the first of version 18");

static_assert(kPassedAlike<RegisterCustomOpsFn, Function<Status*, Options*, const ApiBase*>>);

static_assert(kFail == ORT_FAIL && kInvalidArgument == ORT_INVALID_ARGUMENT &&
              kInvalidGraph == ORT_INVALID_GRAPH);
static_assert(kRequired == INPUT_OUTPUT_REQUIRED && kOptional == INPUT_OUTPUT_OPTIONAL &&
              kVariadic == INPUT_OUTPUT_VARIADIC && kDefaultMemory == OrtMemTypeDefault);

#define ELEMENT(theirs, ours) \
  static_assert(int(Type::ours) == ONNX_TENSOR_ELEMENT_DATA_TYPE_##theirs)
ELEMENT(UNDEFINED, kAbsent);
ELEMENT(FLOAT, kFloat);
ELEMENT(UINT8, kUint8);
ELEMENT(INT32, kInt32);
ELEMENT(INT64, kInt64);
ELEMENT(BOOL, kBool);
ELEMENT(FLOAT16, kFloat16);

}  // namespace
}  // namespace goboc::ort
