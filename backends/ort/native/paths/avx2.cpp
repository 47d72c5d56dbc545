// AVX2 without VNNI.
#include "paths/avx2_product.h"
#include "simd/routines.h"

namespace goboc {

extern const CpuPath kAvx2 =
    routines<Avx2>({sizeof(ChainSteps), nullptr, quantize<Avx2, ChainedInputs>, multiply_chains,
                    multiply_row_of_chains});

}  // namespace goboc
