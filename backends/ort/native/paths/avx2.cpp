// AVX2 without VNNI.
#include "paths/avx2_matmul.h"
#include "simd/routines.h"

namespace goboc {

extern const CpuPath kAvx2 = routines<Avx2>(
    {sizeof(ChainScales), nullptr, quantize<Avx2, ChainActivations>, matmul_chains, matvec_chains});

}  // namespace goboc
