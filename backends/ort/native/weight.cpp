#include "weight.h"

#include <algorithm>
#include <numeric>

#include "levels.h"
#include "numbers.h"

namespace goboc {
namespace {

uint64_t stream_at(const uint8_t* lane, int planes) {
  uint64_t bits = 0;
  for (int plane = 0; plane < planes; ++plane)
    bits |= uint64_t{lane[plane * kPlaneBytes]} << 8 * plane;
  return bits;
}

// The centroids of whole groups of one row, whose first four lanes are at `lanes`.
template <int Bits>
void read_groups(const uint8_t* lanes, const float* centroids, Size groups, float* to) {
  for (; groups > 0; --groups, lanes += Bits * kPlaneBytes, to += kGroupColumns) {
    for (int lane = 0; lane < 4; ++lane) {
      const uint64_t bits = stream_at(lanes + lane, Bits);
      for (int quad = 0; quad < kGroupColumns / 4; ++quad) {
        to[4 * quad + lane] = centroids[bits >> quad * Bits & ((1 << Bits) - 1)];
      }
    }
  }
}

}  // namespace

Weight::Weight(const uint8_t* blob, Size size, const CpuPath& path, bool want_int8)
    : container_(read_container(blob, size)) {
  view_.bits = container_.bits;
  view_.strips = count_of(rows(), kStripRows);
  view_.groups = count_of(columns(), kGroupColumns);
  view_.blocks = count_of(columns(), kBlock);
  view_.planes = container_.planes;
  view_.outliers = container_.outliers.data();
  view_.outlier_starts = container_.outlier_starts.data();
  for (int at = 0; at < kMaxCentroids; ++at) {
    view_.centroids[at] = container_.centroids[at % container_.centroids.size()];
  }
  if (want_int8) prepare_for_int8(path);
}

void Weight::prepare_for_int8(const CpuPath& path) {
  // An int8 matmul takes index 0 away again under each outlier.
  bool dummies_are_zero = true;
  for (Size strip = 0; strip < view_.strips; ++strip) {
    visit_outliers(strip, 0, view_.blocks, [&](Size row, Size column, float) {
      dummies_are_zero &= index(row, column) == 0;
    });
  }
  if (!dummies_are_zero) return;
  const std::optional<Levels> levels = round_to_levels(container_.centroids, sample_shares());
  if (!levels) return;

  for (int at = 0; at < kMaxCentroids; ++at) {
    view_.levels[at] = levels->values[at % levels->values.size()];
    view_.high_levels[at] = levels->values[(at >> view_.bits) % levels->values.size()];
  }
  view_.scale = levels->scale;
  view_.wide = levels->wide;
  takes_int8_ = true;
  if (path.sum_levels) {
    level_sums_.resize(round_up(rows(), kPanelColumns) * view_.blocks);
    path.sum_levels(view_, level_sums_.data());
    view_.level_sums = level_sums_.data();
  }
  corrections_.reserve(container_.outliers.size());
  for (Size row = 0; row < rows(); row += kPanelColumns) add_corrections(row / kStripRows);
  view_.corrections = corrections_.data();
}

// In order of their inputs, so that those of one input can be found. Neighbours then mostly add to
// different outputs, too, and need not wait for each other.
void Weight::add_corrections(Size first_strip) {
  const Size first = Size(corrections_.size());
  const float dummy = view_.levels[0] * view_.scale;
  const Size end = std::min(first_strip + kPanelColumns / kStripRows, view_.strips);
  for (Size strip = first_strip; strip < end; ++strip) {
    visit_outliers(strip, 0, view_.blocks, [&](Size row, Size column, float value) {
      corrections_.push_back({uint32_t(column) << 8 | uint32_t(row % kBlock), value - dummy});
    });
  }
  std::sort(corrections_.begin() + first, corrections_.end(),
            [](const Correction& a, const Correction& b) { return a.place < b.place; });
}

std::vector<double> Weight::sample_shares() const {
  constexpr Size kSamples = 1024, kStride = 7919;  // a prime, which scatters the samples
  std::vector<double> shares(container_.centroids.size(), 1);
  for (Size sample = 0; sample < kSamples; ++sample) {
    const Size row = Size(int64_t{sample} * rows() / kSamples),
               group = sample * kStride % view_.groups;
    const Size count = std::min<Size>(columns() - group * kGroupColumns, kGroupColumns);
    for (int lane = 0; lane < 4; ++lane) {
      uint64_t bits = stream(row, group, lane);
      for (Size column = lane; column < count; column += 4, bits >>= view_.bits) {
        ++shares[bits & (shares.size() - 1)];
      }
    }
  }
  const double total = std::accumulate(shares.begin(), shares.end(), 0.0);
  for (double& share : shares) share /= total;
  return shares;
}

const uint8_t* Weight::lanes(Size row, Size group) const {
  const Size first_plane = (row / kStripRows * view_.groups + group) * view_.bits;
  return view_.planes + first_plane * kPlaneBytes + row % kStripRows * 4;
}

uint64_t Weight::stream(Size row, Size group, int lane) const {
  return stream_at(lanes(row, group) + lane, view_.bits);
}

int Weight::index(Size row, Size column) const {
  const uint64_t bits = stream(row, column / kGroupColumns, column % 4);
  return (bits >> column % kGroupColumns / 4 * view_.bits) & ((1 << view_.bits) - 1);
}

float Weight::at(Size row, Size column) const {
  float weight = view_.centroids[index(row, column)];
  const Size block = column / kBlock;
  visit_outliers(row / kStripRows, block, block + 1, [&](Size at_row, Size at_column, float value) {
    if (at_row == row && at_column == column) weight = value;
  });
  return weight;
}

void Weight::read_row(Size row, Size first, Size count, float* to) const {
  constexpr decltype(&read_groups<2>) kReaders[] = {read_groups<2>, read_groups<3>, read_groups<4>,
                                                    read_groups<5>, read_groups<6>, read_groups<7>};
  const Size whole = count / kGroupColumns;
  kReaders[view_.bits - 2](lanes(row, first / kGroupColumns), view_.centroids, whole, to);
  for (Size at = whole * kGroupColumns; at < count; ++at) {
    to[at] = view_.centroids[index(row, first + at)];
  }
  visit_outliers(row / kStripRows, first / kBlock, count_of(first + count, kBlock),
                 [&](Size at_row, Size column, float value) {
                   if (at_row == row && column >= first && column < first + count) {
                     to[column - first] = value;
                   }
                 });
}

}  // namespace goboc
