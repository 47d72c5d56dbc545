#include "container.h"

#include <cmath>

#include "error.h"
#include "numbers.h"

namespace goboc {
namespace {

constexpr int kVersion = 1, kCpuOrder = 1, kMinBits = 2, kMaxBits = 7, kSubmatrix = 16;
constexpr int64_t kMaxSide = int64_t{1} << 24;

void check(bool condition, const char* cause) {
  if (condition) return;
  throw FormatError(std::string("a weight container is damaged: ") + cause +
                    "; copy or compile the model again");
}

float read_value(const uint8_t* from, int64_t bytes) {
  const float value = bytes == 4 ? read<float>(from) : from_half(read<uint16_t>(from));
  check(std::isfinite(value), "a centroid or outlier is not finite");
  return value;
}

uint32_t checksum(const uint8_t* blob, Size size) {
  uint32_t sum = 0;
  for (Size at = 0; at < size; at += 4) sum += read<uint32_t>(blob + at);
  return sum;
}

void read_outliers(const uint8_t* counts, int64_t total, int64_t value_bytes, Container& into) {
  const Size strips = count_of(into.rows, kStripRows), across = count_of(into.columns, kSubmatrix);
  const uint8_t* triplet = counts + strips * across;
  int64_t counted = 0;
  for (const uint8_t* count = counts; count < triplet; ++count) counted += *count;
  check(counted == total, "its outlier counts do not add up");

  into.outliers.reserve(total);
  into.outlier_starts.reserve(strips * count_of(into.columns, kBlock) + 1);
  for (Size strip = 0; strip < strips; ++strip) {
    for (Size first = 0; first < into.columns; first += kSubmatrix) {
      if (first % kBlock == 0) into.outlier_starts.push_back(uint32_t(into.outliers.size()));
      for (int left = *counts++, previous = -1; left > 0; --left, triplet += 1 + value_bytes) {
        check(*triplet > previous, "its outliers are out of order");
        previous = *triplet;
        const Size row = strip * kStripRows + *triplet / kSubmatrix;
        const Size column = first + *triplet % kSubmatrix;
        check(row < into.rows && column < into.columns, "an outlier lies outside the matrix");
        into.outliers.push_back({uint32_t(column * kStripRows + row % kStripRows),
                                 read_value(triplet + 1, value_bytes)});
      }
    }
  }
  into.outlier_starts.push_back(uint32_t(into.outliers.size()));
}

}  // namespace

Container read_container(const uint8_t* blob, Size size) {
  check(size >= kHeaderBytes, "it is not a vector of at least 32 bytes");
  check(std::memcmp(blob, "GOBO", 4) == 0, "it does not start with GOBO");
  const int version = read<uint16_t>(blob + 4), order = blob[6], bits = blob[7];
  const int64_t rows = read<uint32_t>(blob + 8), columns = read<uint32_t>(blob + 12);
  const int64_t outliers = read<uint32_t>(blob + 16), value_bytes = read<uint32_t>(blob + 20);
  if (version > kVersion) {
    throw FormatError("a weight container has format version " + std::to_string(version) +
                      ", and this goboc reads up to " + std::to_string(kVersion) +
                      "; upgrade goboc");
  }
  check(version == kVersion && order == kCpuOrder && (value_bytes == 2 || value_bytes == 4),
        "its version, order or value type is unknown");
  check(bits >= kMinBits && bits <= kMaxBits && rows > 0 && rows <= kMaxSide && columns > 0 &&
            columns <= kMaxSide,
        "it claims an impossible shape or width");

  const int64_t strips = count_of(rows, kStripRows);
  const int64_t planes_at = round_up(kHeaderBytes + (value_bytes << bits), kPlaneBytes);
  const int64_t counts_at =
      planes_at + strips * count_of(columns, kGroupColumns) * bits * kPlaneBytes;
  const int64_t end =
      counts_at + strips * count_of(columns, kSubmatrix) + outliers * (1 + value_bytes);
  check((end + 3) / 4 * 4 == size, "its header needs another number of bytes than it has");
  check(checksum(blob, size) == 0, "its checksum is wrong");

  Container container{Size(rows), Size(columns), bits, {}, blob + planes_at, {}, {}};
  for (int index = 0; index < 1 << bits; ++index) {
    container.centroids.push_back(
        read_value(blob + kHeaderBytes + index * value_bytes, value_bytes));
  }
  read_outliers(blob + counts_at, outliers, value_bytes, container);
  return container;
}

}  // namespace goboc
