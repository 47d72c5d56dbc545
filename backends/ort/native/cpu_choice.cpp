#include "cpu_choice.h"

#include <cstdlib>

#include "error.h"

#if defined(GOBOC_X86) && defined(_MSC_VER)
#include <intrin.h>
#elif defined(GOBOC_X86)
#include <cpuid.h>
#elif defined(GOBOC_ARM) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace goboc {

extern const CpuPath kAvx512Vbmi, kAvx512Vnni, kAvxVnni, kAvx2, kNeonDot, kPortable;

namespace {

[[maybe_unused]] bool has_all(uint64_t flags, std::initializer_list<int> bits) {
  for (const int bit : bits) {
    if (!(flags >> bit & 1)) return false;
  }
  return true;
}

#if defined(GOBOC_X86)

struct Leaf {
  unsigned eax, ebx, ecx, edx;
};

Leaf cpuid(unsigned leaf, unsigned subleaf) {
#if defined(_MSC_VER)
  int registers[4];
  __cpuidex(registers, leaf, subleaf);
  return {unsigned(registers[0]), unsigned(registers[1]), unsigned(registers[2]),
          unsigned(registers[3])};
#else
  Leaf registers{};
  __cpuid_count(leaf, subleaf, registers.eax, registers.ebx, registers.ecx, registers.edx);
  return registers;
#endif
}

// The register files that the operating system saves.
uint64_t saved_state() {
#if defined(_MSC_VER)
  return _xgetbv(0);
#else
  unsigned low, high;
  __asm__("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
#endif
}

void add_vector_paths(std::vector<NamedPath>& paths) {
  constexpr int kFma = 12, kOsSaves = 27, kAvx = 28;  // leaf 1, ecx
  constexpr int kAvx2Bit = 5;                         // leaf 7, ebx
  [[maybe_unused]] constexpr int kAvxVnniBit = 4;     // leaf 7.1, eax
  if (cpuid(0, 0).eax < 7 || !has_all(cpuid(1, 0).ecx, {kFma, kOsSaves, kAvx})) return;
  const Leaf features = cpuid(7, 0);
  if (!has_all(saved_state(), {1, 2}) || !has_all(features.ebx, {kAvx2Bit})) return;
#if defined(GOBOC_EMULATE_X86)
  const bool avx512 = true, vbmi = true;
#else
  constexpr int kF = 16, kDq = 17, kBw = 30, kVl = 31;  // leaf 7, ebx
  constexpr int kVbmi = 1, kVnni = 11;                  // leaf 7, ecx
  const bool avx512 = has_all(saved_state(), {5, 6, 7}) &&
                      has_all(features.ebx, {kF, kDq, kBw, kVl}) && has_all(features.ecx, {kVnni});
  const bool vbmi = has_all(features.ecx, {kVbmi});
#endif
  if (avx512 && vbmi) paths.push_back({"avx512-vbmi", &kAvx512Vbmi});
  if (avx512) paths.push_back({"avx512-vnni", &kAvx512Vnni});
#if defined(GOBOC_AVX_VNNI_AS_AVX512)
  if (avx512) paths.push_back({"avx-vnni", &kAvxVnni});
#elif defined(GOBOC_AVX_VNNI)
  if (features.eax >= 1 && has_all(cpuid(7, 1).eax, {kAvxVnniBit})) {
    paths.push_back({"avx-vnni", &kAvxVnni});
  }
#endif
  paths.push_back({"avx2", &kAvx2});
}

#elif defined(GOBOC_ARM)

void add_vector_paths(std::vector<NamedPath>& paths) {
#if defined(__linux__)
  constexpr int kDotProducts = 20;
  if (!has_all(getauxval(AT_HWCAP), {kDotProducts})) return;
#endif
  paths.push_back({"neon-dot", &kNeonDot});
}

#else

void add_vector_paths(std::vector<NamedPath>&) {}

#endif

}  // namespace

const std::vector<NamedPath>& cpu_paths() {
  static const std::vector<NamedPath> found = [] {
    std::vector<NamedPath> list;
    add_vector_paths(list);
    list.push_back({"portable", &kPortable});
    return list;
  }();
  return found;
}

NamedPath choose_path() {
  const char* forced = std::getenv("GOBOC_CPU_PATH");
  if (!forced || !*forced) return cpu_paths().front();
  std::string names;
  for (const NamedPath& path : cpu_paths()) {
    if (std::string(forced) == path.name) return path;
    names += std::string(" ") + path.name;
  }
  throw Error("GOBOC_CPU_PATH names no path that this CPU runs; unset it or choose from:" + names);
}

}  // namespace goboc
