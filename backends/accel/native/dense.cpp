// The arithmetic of every baseline: unfused multiply-adds in the array's own order.
#include <new>

#include "lanes.h"

namespace goboc {
namespace {

constexpr int kRowsAtOnce = 4;  // Independent sums, to hide the adder's latency.

// Row-major, with the columns padded to 16.
std::vector<float> Untile(const MatMul& p, int64_t strips, int64_t across) {
  std::vector<float> weights(strips * across * kSide * kSide);
  const uint8_t* bytes = p.weights;
  for (int64_t submatrix = 0; submatrix < strips * across; ++submatrix) {
    for (int row = 0; row < kSide; ++row) {
      float* to =
          &weights[((submatrix / across * kSide + row) * across + submatrix % across) * kSide];
      for (int c = 0; c < kSide; ++c, bytes += p.value_bytes)
        to[c] = LoadValue(bytes, p.value_bytes);
    }
  }
  return weights;
}

template <bool kHalf>
GOBOC_INLINE void Multiply(const MatMul& p, int64_t chain, const float* weights, Lanes* x) {
  const int64_t width = CeilDiv(p.columns, kSide) * kSide;
  for (int64_t first = 0; first < p.tokens; first += kLanes) {
    LoadInputs(p, first, x);
    for (int64_t strip = 0; strip < CeilDiv(p.rows, kSide); ++strip) {
      Lanes sums[kSide];
      LoadSums(p, strip, first, sums);
      for (int top = 0; top < kSide; top += kRowsAtOnce) {
        const float* rows = weights + (strip * kSide + top) * width;
        for (int64_t start = 0; start < p.columns; start += chain) {
          Lanes parts[kRowsAtOnce] = {};
          for (int64_t c = start; c < std::min(start + chain, p.columns); ++c) {
            for (int r = 0; r < kRowsAtOnce; ++r)
              MultiplyAdd<kHalf>(parts[r], rows[r * width + c], x[c]);
          }
          for (int r = 0; r < kRowsAtOnce; ++r) Add<kHalf>(sums[top + r], parts[r]);
        }
      }
      StoreSums(p, strip, first, sums);
    }
  }
}

GOBOC_CLONES void MultiplyAtWidth(const MatMul& p, int64_t chain, const float* weights, Lanes* x) {
  if (p.sum_bytes == 2) {
    Multiply<true>(p, chain, weights, x);
  } else {
    Multiply<false>(p, chain, weights, x);
  }
}

}  // namespace
}  // namespace goboc

int goboc_run_dense(const MatMul* matmul, int64_t chain) try {
  using namespace goboc;
  const int64_t strips = CeilDiv(matmul->rows, kSide), across = CeilDiv(matmul->columns, kSide);
  const int64_t submatrices = matmul->weight_bytes / (kSide * kSide * matmul->value_bytes);
  if (chain < 1 || submatrices != strips * across) return kDamaged;
  std::vector<Lanes> x(across * kSide);
  MultiplyAtWidth(*matmul, chain, Untile(*matmul, strips, across).data(), x.data());
  return kDone;
} catch (const std::bad_alloc&) {
  return kNoMemory;
}
