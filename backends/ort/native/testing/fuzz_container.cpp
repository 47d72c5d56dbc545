// Fuzzes the container's reader, and every CPU path on whatever it accepts.
//
// Random bytes rarely have the right size and checksum, so the first byte chooses how much of a
// container to repair. The second gives the number of input rows.
#include <cstdlib>
#include <numeric>

#include "cpu_choice.h"
#include "error.h"
#include "linear.h"
#include "scratch.h"

namespace goboc {
namespace {

using Blob = std::vector<uint8_t>;

void write_uint32(Blob& blob, Size at, Size value) {
  const auto narrow = static_cast<uint32_t>(value);
  std::memcpy(&blob[at], &narrow, sizeof narrow);
}

// Gives the blob a small shape, the size that its header needs, and counts that add up.
void repair_layout(Blob& blob) {
  const Size bits = 2 + blob[7] % 6, rows = 1 + blob[8] % 40, columns = 1 + blob[12];
  const Size value_bytes = blob[20] & 1 ? 2 : 4, strips = count_of(rows, kStripRows);
  const Size counts = round_up(kHeaderBytes + (value_bytes << bits), kPlaneBytes) +
                      strips * count_of(columns, kGroupColumns) * bits * kPlaneBytes;
  const Size triplets = counts + strips * count_of(columns, 16);
  blob.resize(std::max<size_t>(blob.size(), triplets));
  const Size outliers = std::accumulate(&blob[counts], blob.data() + triplets, Size{0});
  blob.resize(round_up(triplets + outliers * (1 + value_bytes), 4));
  std::memcpy(blob.data(), "GOBO\1\0\1", 7);
  blob[7] = static_cast<uint8_t>(bits);
  write_uint32(blob, 8, rows);
  write_uint32(blob, 12, columns);
  write_uint32(blob, 16, outliers);
  write_uint32(blob, 20, value_bytes);
}

void repair_checksum(Blob& blob) {
  write_uint32(blob, 28, 0);
  uint32_t sum = 0;
  for (size_t at = 0; at + 4 <= blob.size(); at += 4) sum += read<uint32_t>(&blob[at]);
  write_uint32(blob, 28, ~sum + 1);
}

void multiply(const CpuPath& path, const Linear& linear, Size rows, bool quantized) {
  std::vector<float> x(rows * linear.inputs());
  std::iota(x.begin(), x.end(), -100.0f);
  InputRows input(path, rows, linear.inputs(), quantized);
  input.place_at(Scratch::of_call().reserve(input.bytes()));
  input.fill({0, rows, 0, linear.inputs()}, x.data());
  const Tiling tiles(rows, slab_rows(rows), linear.outputs());
  for (Size unit = 0; unit < tiles.units(); ++unit) linear.compute(input, tiles[unit]);
}

void use(const Blob& blob, const CpuPath& path, Size rows) {
  const Weight weight(blob.data(), Size(blob.size()), path, true);
  std::vector<float> row(weight.columns());
  weight.read_row(weight.rows() - 1, 0, weight.columns(), row.data());
  for (Size column = 0; column < weight.columns(); ++column) {
    if (row[column] != weight.at(weight.rows() - 1, column)) std::abort();
  }
  multiply(path, Linear(path, weight, {}), rows, weight.takes_int8());
  multiply(path, Linear(path, weight, {}), rows, false);
  multiply(path, Linear(path, weight, {}, true), rows, false);
}

}  // namespace
}  // namespace goboc

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace goboc;
  if (size < 2) return 0;
  Blob blob(data + 2, data + size);
  if (Size(blob.size()) >= kHeaderBytes) {
    if (data[0] & 1) repair_layout(blob);
    if (data[0] & 2) repair_checksum(blob);
  }
  blob.shrink_to_fit();
  try {
    use(blob, *cpu_paths()[(data[0] >> 2) % cpu_paths().size()].routines, 1 + data[1] % 20);
  } catch (const Error&) {
  }
  return 0;
}
