// Feeds arbitrary weight bytes, with arbitrary small shapes, to both engines.
#include <cstddef>
#include <cstdint>
#include <vector>

#include "engine.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  constexpr size_t kShapeBytes = 6;
  if (size < kShapeBytes) return 0;
  MatMul matmul{};
  matmul.tokens = 1 + data[0] % 40;
  matmul.rows = 1 + data[1] % 40;
  matmul.columns = 1 + data[2] % 70;
  matmul.accumulate = data[3] & 1;
  matmul.value_bytes = data[3] & 2 ? 2 : 4;
  matmul.sum_bytes = data[3] & 4 ? matmul.value_bytes : 4;
  matmul.x_stride = matmul.y_stride = matmul.tokens * 16 * matmul.value_bytes;

  // Exact sizes, so that the sanitizer sees any step past an end.
  const std::vector<uint8_t> weights(data + kShapeBytes, data + size);
  const std::vector<uint8_t> x((matmul.columns + 15) / 16 * matmul.x_stride, data[4]);
  std::vector<uint8_t> y((matmul.rows + 15) / 16 * matmul.y_stride);
  matmul.weights = weights.data();
  matmul.weight_bytes = static_cast<int64_t>(weights.size());
  matmul.x = x.data();
  matmul.y = y.data();

  const TileOptions options{data[4] % 16, data[4] / 16, data[5] % 8, data[5] / 32};
  TileCounts counts;
  goboc_run_tiles(&matmul, &options, &counts);
  goboc_run_dense(&matmul, data[5]);
  return 0;
}
