// The table of routines for one instruction set.
#pragma once

#include "simd/attention.h"
#include "simd/code_product.h"
#include "simd/quantize.h"
#include "simd/row_product.h"

namespace goboc {
namespace {

template <class Isa>
constexpr CodeRoutines by_dot_products() {
  return {sizeof(BlockRanges), sum_levels<Isa>, quantize<Isa, RangedInputs<Isa>>,
          multiply_codes<Isa>, multiply_row<Isa>};
}

template <class Isa>
constexpr CpuPath routines(CodeRoutines codes = by_dot_products<Isa>()) {
  return {codes,
          expand<Isa>,
          multiply_panel<Isa, FloatElements<Isa>, true>,
          attend<Isa, PairOperands<Isa>>,
          attend<Isa, FloatOperands<Isa>>,
          gelu<Isa>,
          normalize<Isa>};
}

}  // namespace
}  // namespace goboc
