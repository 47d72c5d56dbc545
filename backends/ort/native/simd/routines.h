// The table of routines for one instruction set.
#pragma once

#include "simd/attention.h"
#include "simd/int8_matmul.h"
#include "simd/int8_matvec.h"
#include "simd/quantize.h"

namespace goboc {
namespace {

template <class Isa>
constexpr Int8Routines by_dot_products() {
  return {sizeof(BlockScales), sum_levels<Isa>, quantize<Isa, BlockActivations<Isa>>,
          matmul_int8<Isa>, matvec_int8<Isa>};
}

template <class Isa>
constexpr CpuPath routines(Int8Routines quants = by_dot_products<Isa>()) {
  return {quants,
          expand<Isa>,
          expand_input<Isa>,
          matmul_panel<Isa, FloatElements<Isa>, true>,
          attend<Isa, PairOperands<Isa>>,
          attend<Isa, FloatOperands<Isa>>,
          activate<Isa>,
          normalize<Isa>,
          rotate<Isa>};
}

}  // namespace
}  // namespace goboc
