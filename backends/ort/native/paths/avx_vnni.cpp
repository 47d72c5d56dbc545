// AVX2 with a four-byte dot product, as on Alder Lake.
#include "paths/avx2.h"
#include "simd/routines.h"

// The same instructions as AVX-512 encodes them let CPUs without AVX-VNNI test the path.
#if defined(__AVX512VNNI__) || defined(GOBOC_EMULATE_X86)
#define GOBOC_ENCODING ""
#define GOBOC_VNNI(name) _mm256_##name##_epi32
#else
#define GOBOC_ENCODING "%{vex%} "
#define GOBOC_VNNI(name) _mm256_##name##_avx_epi32
#endif

namespace goboc {
namespace {

struct AvxVnni : Avx2 {
  static Ints dot(Ints total, Ints quants, Ints levels) {
    GOBOC_ACCUMULATE(GOBOC_ENCODING "vpdpbusd", GOBOC_VNNI(dpbusd), total, quants, levels);
    return total;
  }
  static Ints dot_pairs(Ints total, Ints a, Ints b) {
    GOBOC_ACCUMULATE(GOBOC_ENCODING "vpdpwssd", GOBOC_VNNI(dpwssd), total, a, b);
    return total;
  }
};

}  // namespace

extern const CpuPath kAvxVnni = routines<AvxVnni>();

}  // namespace goboc
