// The shared library's entry points. No exception leaves this file.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <utility>

#include "cpu_choice.h"
#include "error.h"
#include "host/ort_host.h"
#include "ops/catalogue.h"

#if defined(_WIN32)
#define NOMINMAX
#include <windows.h>
#define GOBOC_EXPORT extern "C" __declspec(dllexport)
#else
#include <dlfcn.h>
#define GOBOC_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace goboc::ort {
namespace {

constexpr char kDomain[] = "ai.gobo", kExactKey[] = "ai.gobo.exact";
constexpr char kRegisteredKey[] = "ai.gobo.registered";  // holds the mode, as kExactKey does

// Why the calling thread last failed to make a kernel. Runtimes wrap the message in their own, and
// older ones drop its status code.
struct LoadError {
  int code;
  char message[1024];
};
thread_local LoadError load_error;

int code_of(const std::exception& error) {
  if (dynamic_cast<const FormatError*>(&error)) return kInvalidGraph;
  return dynamic_cast<const Error*>(&error) ? kInvalidArgument : kFail;
}

template <class Body>
Status* status_of(const Api* api, Body body) noexcept {
  try {
    body();
    return nullptr;
  } catch (const std::bad_alloc&) {
    return CreateStatus(api, kFail, "out of memory; try a smaller batch");
  } catch (const std::exception& error) {
    return CreateStatus(api, code_of(error), error.what());
  }
}

struct RegisteredOp : CustomOp {
  const Signature* signature;
  std::string form_name;
  bool exact;
};

struct Kernel {
  const Api* api;
  Team team;
  std::unique_ptr<Op> op;
};

const Signature& signature_of(const CustomOp* op) {
  return *static_cast<const RegisteredOp*>(op)->signature;
}

Status* ORT_CALL create_kernel(const CustomOp* op, const Api* api, const KernelInfo* info,
                               void** kernel) {
  Status* failure = nullptr;
  Status* const other_failure = status_of(api, [&] {
    const RuntimeNode node(api, info);
    std::unique_ptr<Kernel> made(new Kernel{api, {}, {}});
    const Settings settings{*choose_path().routines, static_cast<const RegisteredOp*>(op)->exact,
                            made->team};
    try {
      made->op = signature_of(op).make(node, settings);
      *kernel = made.release();
    } catch (const Error& error) {
      // A long name must not crowd out the cause.
      std::snprintf(load_error.message, sizeof load_error.message, "%s '%.400s': %s",
                    signature_of(op).name, node.name().c_str(), error.what());
      load_error.code = code_of(error);
      failure = CreateStatus(api, load_error.code, load_error.message);
    }
  });
  return failure ? failure : other_failure;
}

Status* ORT_CALL compute(void* erased, Context* context) {
  const Kernel& kernel = *static_cast<const Kernel*>(erased);
  return status_of(kernel.api, [&] {
    RuntimeCall call(kernel.api, context);
    kernel.op->run(call);
  });
}

RegisteredOp describe(const Signature& signature, int form, bool exact) {
  RegisteredOp op{{}, &signature, signature.name_of(form), exact};
  op.version = kApiVersion;
  op.name = [](const CustomOp* self) {
    return static_cast<const RegisteredOp*>(self)->form_name.c_str();
  };
  op.provider = [](const CustomOp*) -> const char* { return nullptr; };
  op.input_type = [](const CustomOp* self, size_t at) {
    return int(type_of(signature_of(self).inputs[at]));
  };
  op.input_count = [](const CustomOp* self) { return std::strlen(signature_of(self).inputs); };
  op.input_kind = [](const CustomOp* self, size_t at) {
    const char letter = signature_of(self).inputs[at];
    return letter == '*' ? kVariadic : is_optional(letter) ? kOptional : kRequired;
  };
  op.output_type = [](const CustomOp* self, size_t) { return int(signature_of(self).output); };
  op.output_count = [](const CustomOp*) { return size_t{1}; };
  op.output_kind = [](const CustomOp* self, size_t) {
    return *signature_of(self).inputs == '*' ? kVariadic : kRequired;
  };
  op.input_memory_type = [](const CustomOp*, size_t) { return kDefaultMemory; };
  op.variadic_inputs_are_alike = [](const CustomOp*) { return 0; };
  op.fewest_variadic_inputs = op.fewest_variadic_outputs =
      op.variadic_outputs_are_alike = [](const CustomOp*) { return 1; };
  op.first_version = [](const CustomOp* self) { return signature_of(self).since; };
  op.last_version = [](const CustomOp*) { return kDomainVersion; };
  op.create_kernel = create_kernel;
  op.compute = compute;
  op.destroy_kernel = [](void* kernel) { delete static_cast<Kernel*>(kernel); };
  return op;
}

// A domain and its ops must outlive every session, so each is made once and kept.
template <bool Exact>
Domain* shared_domain(const Api* api) {
  static Domain* const domain = [api] {
    Domain* made = nullptr;
    check(api, CreateCustomOpDomain(api, kDomain, &made));
    static std::deque<RegisteredOp>& ops = *new std::deque<RegisteredOp>;
    for (const Signature& signature : kCatalogue) {
      for (int form = 1; form <= (signature.is_general ? kMaxForms : 1); ++form) {
        ops.push_back(describe(signature, form, Exact));
        check(api, CustomOpDomain_Add(api, made, &ops.back()));
      }
    }
    return made;
  }();
  return domain;
}

bool is_on(const std::string& value, const std::string& setting) {
  if (value.empty() || value == "0" || value == "1") return value == "1";
  throw Error(setting + " must be 0 or 1");
}

std::optional<std::string> config_entry(const Api* api, const Options* options, const char* key) {
  int present = 0;
  check(api, HasSessionConfigEntry(api, options, key, &present));
  if (!present) return std::nullopt;
  size_t size = 0;
  check(api, GetSessionConfigEntry(api, options, key, nullptr, &size));
  std::string value(size, '\0');
  check(api, GetSessionConfigEntry(api, options, key, value.data(), &size));
  return value.c_str();
}

bool wants_exact(const Api* api, const Options* options) {
  if (const auto value = config_entry(api, options, kExactKey)) return is_on(*value, kExactKey);
  if (const auto value = config_entry(api, options, kRegisteredKey)) return *value == "1";
  const char* value = std::getenv("GOBOC_EXACT");
  return is_on(value ? value : "", "GOBOC_EXACT");
}

// The runtime refuses a session whose options hold a domain twice, and has no way to ask whether
// they do. A config entry alone cannot tell either: Python's `get_session_options` copies entries
// but not domains. So the entry names the options by address. Each copy that is registered adds an
// entry, since the runtime warns when one is overwritten, and the last one counts.
void register_once(const Api* api, Options* options) {
  const std::string address = std::to_string(reinterpret_cast<uintptr_t>(options));
  const auto key = [](int copy) { return kRegisteredKey + ("." + std::to_string(copy)); };
  std::string holder;
  int copies = 0;
  for (; const auto entry = config_entry(api, options, key(copies).c_str()); ++copies) {
    holder = *entry;
  }
  if (holder == address) return;
  const bool exact = wants_exact(api, options);
  Domain* domain = exact ? shared_domain<true>(api) : shared_domain<false>(api);
  check(api, AddCustomOpDomain(api, options, domain));
  check(api, AddSessionConfigEntry(api, options, key(copies).c_str(), address.c_str()));
  if (const char* mode = exact ? "1" : "0"; config_entry(api, options, kRegisteredKey) != mode) {
    check(api, AddSessionConfigEntry(api, options, kRegisteredKey, mode));
  }
}

// The runtime unloads a library with its session options, but threads keep their scratch, and the
// runtime its pointers to the ops.
void stay_loaded() {
#if defined(_WIN32)
  HMODULE module;
  const bool pinned = GetModuleHandleExA(
      GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN, kDomain, &module);
#else
  Dl_info self;
  const bool pinned =
      dladdr(kDomain, &self) && dlopen(self.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
#endif
  require(pinned, "goboc's library cannot keep itself loaded; register it by its full path");
}

}  // namespace

GOBOC_EXPORT Status* ORT_CALL RegisterCustomOps(Options* options, const ApiBase* base) {
  const Api* api = base->get_api(kApiVersion);
  if (!api) {
    return CreateStatus(base->get_api(1), kInvalidArgument,
                        "goboc's kernel needs onnxruntime 1.17 or newer; upgrade onnxruntime");
  }
  return status_of(api, [&] {
    stay_loaded();
    register_once(api, options);
  });
}

// Writes why the calling thread last failed to make a kernel, forgets it, and returns its status
// code, or 0 if there was no failure.
GOBOC_EXPORT int goboc_take_load_error(char* text, size_t size) {
  std::snprintf(text, size, "%s", load_error.message);
  return std::exchange(load_error, {}).code;
}

// Writes the name of the path that a new session would use and returns 0, or else writes why there
// is none and returns 1.
GOBOC_EXPORT int goboc_cpu_path(char* text, size_t size) {
  try {
    std::snprintf(text, size, "%s", choose_path().name);
    return 0;
  } catch (const std::exception& error) {
    std::snprintf(text, size, "%s", error.what());
    return 1;
  }
}

}  // namespace goboc::ort
