// A weight as the kernel holds it: the blob's planes in place, and small tables beside them.
#pragma once

#include "container.h"

namespace goboc {

class Weight {
 public:
  // With `want_int8`, also prepares for int8 matmuls if the dictionary allows them.
  Weight(const uint8_t* blob, Size size, const CpuPath& path, bool want_int8);
  Weight(const Weight&) = delete;
  Weight& operator=(const Weight&) = delete;

  Size rows() const { return container_.rows; }
  Size columns() const { return container_.columns; }
  bool takes_int8() const { return takes_int8_; }
  const WeightView& view() const { return view_; }

  float at(Size row, Size column) const;
  // Writes `count` weights of a row. `first` starts a group.
  void read_row(Size row, Size first, Size count, float* to) const;
  // Calls `visit(row, column, value)` for the outliers of a strip in blocks `first` to `end`.
  template <class Visit>
  void visit_outliers(Size strip, Size first, Size end, Visit visit) const {
    const uint32_t* starts = view_.outlier_starts + strip * view_.blocks;
    for (uint32_t at = starts[first]; at < starts[end]; ++at) {
      const Outlier& outlier = view_.outliers[at];
      visit(strip * kStripRows + outlier.place % kStripRows, Size(outlier.place / kStripRows),
            outlier.value);
    }
  }

 private:
  // The four byte lanes of a row in the first plane of a group.
  const uint8_t* lanes(Size row, Size group) const;
  // The bit stream of one byte lane of a row: the indexes of columns lane, lane + 4, ...
  uint64_t stream(Size row, Size group, int lane) const;
  int index(Size row, Size column) const;
  // About how much of the weight each centroid stands for.
  std::vector<double> sample_shares() const;
  void prepare_for_int8(const CpuPath& path);
  void add_corrections(Size first_strip);

  Container container_;
  std::vector<int16_t> level_sums_;
  std::vector<Correction> corrections_;
  WeightView view_{};
  bool takes_int8_ = false;
};

}  // namespace goboc
