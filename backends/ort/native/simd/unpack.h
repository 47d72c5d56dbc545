// Reads the container's bit planes in place.
//
// A byte lane of a group's planes is a little-endian stream of eight indexes, one for each quad of
// columns, so a shift or two gives a whole vector in the order that a four-byte dot product takes.
#pragma once

#include "simd/common.h"

namespace goboc {
namespace {

constexpr int kQuadsInGroup = kGroupColumns / 4;

// Where the vector of outputs from `column` starts. Past the last strip it repeats that strip.
inline const uint8_t* first_plane(const WeightView& weight, Size column) {
  const Size strip = at_most(column / kStripRows, weight.strips - 1);
  return weight.planes + strip * weight.groups * weight.bits * kPlaneBytes +
         column % kStripRows * 4;
}

// One vector of one group.
template <class Isa, int Bits>
struct Planes {
  using Ints = typename Isa::Ints;
  static constexpr int kBytes = Bits * kPlaneBytes;

  Ints planes[Bits];

  void load(const uint8_t* from) {
    for (int plane = 0; plane < Bits; ++plane) {
      planes[plane] = Isa::load_ints(from + plane * kPlaneBytes);
    }
  }

  // `Width` bits of each lane's stream from bit `Start`, with anything above them.
  template <int Start, int Width>
  Ints window() const {
    constexpr int kPlane = Start / 8, kShift = Start % 8;
    if constexpr (kShift == 0) {
      return planes[kPlane];
    } else if constexpr (kShift + Width <= 8) {
      return Isa::template shift_bytes<kShift>(planes[kPlane]);
    } else {
      return Isa::template splice_bytes<kShift>(planes[kPlane], planes[kPlane + 1]);
    }
  }
};

// Turns indexes into 8-bit levels with byte shuffles.
template <class Isa, int Bits>
struct Dictionary {
  typename Isa::Table low, high;
  const int8_t* levels;

  explicit Dictionary(const WeightView& weight)
      : low(Isa::load_table(weight.levels)),
        high(Isa::load_table(weight.high_levels)),
        levels(weight.levels) {}

  template <int Quad>
  typename Isa::Ints look_up(const Planes<Isa, Bits>& planes) const {
    if constexpr (2 * Bits <= Isa::kTableBits) {
      // Two quads share a window, which halves the shifts.
      const auto pair = planes.template window<Quad / 2 * 2 * Bits, 2 * Bits>();
      return Isa::look_up(Quad % 2 ? high : low, pair);
    } else if constexpr (Bits <= Isa::kTableBits) {
      return Isa::look_up(low, planes.template window<Quad * Bits, Bits>());
    } else {
      return Isa::template look_up_wide<Bits>(levels, planes.template window<Quad * Bits, Bits>());
    }
  }
};

// Writes the levels of `Vectors` vectors of outputs as [group][quad][vector].
template <class Isa, int Bits, int Vectors>
GOBOC_KERNEL void unpack_levels(const WeightView& weight, Size column, uint8_t* to) {
  constexpr int kVectorBytes = Isa::kLanes * 4;
  const Dictionary<Isa, Bits> dictionary(weight);
  const uint8_t* from[Vectors];
  for (int v = 0; v < Vectors; ++v) from[v] = first_plane(weight, column + v * Isa::kLanes);
  for (Size group = 0, groups = weight.groups; group < groups; ++group) {
    Planes<Isa, Bits> planes[Vectors];
    for (int v = 0; v < Vectors; ++v) planes[v].load(from[v] + group * planes[v].kBytes);
    unroll<kQuadsInGroup>([&](auto quad) {
      for (int v = 0; v < Vectors; ++v, to += kVectorBytes) {
        Isa::store_ints(to, dictionary.template look_up<decltype(quad)::value>(planes[v]));
      }
    });
  }
}

template <class Isa, int Bits>
GOBOC_KERNEL void sum_levels_of(const WeightView& weight, int16_t* sums) {
  const Dictionary<Isa, Bits> dictionary(weight);
  const auto ones = Isa::splat_int(0x01010101);
  for (Size column = 0; column < weight.strips * kStripRows; column += Isa::kLanes) {
    const uint8_t* from = first_plane(weight, column);
    int16_t* to = sums + column / kStripRows * weight.blocks * kStripRows + column % kStripRows;
    for (Size group = 0; group < weight.groups; to += kStripRows) {
      auto total = Isa::splat_int(0);
      for (const Size end = at_most(group + kGroupsInBlock, weight.groups); group < end; ++group) {
        Planes<Isa, Bits> planes;
        planes.load(from + group * planes.kBytes);
        unroll<kQuadsInGroup>([&](auto quad) {
          const auto levels = dictionary.template look_up<decltype(quad)::value>(planes);
          total = Isa::dot(total, ones, levels);
        });
      }
      int32_t lanes[Isa::kLanes];
      Isa::store_ints(lanes, total);
      for (int lane = 0; lane < Isa::kLanes; ++lane) to[lane] = static_cast<int16_t>(lanes[lane]);
    }
  }
}

template <class Isa>
void sum_levels(const WeightView& weight, int16_t* sums) {
  with_constant<2, 7>(weight.bits,
                      [&](auto bits) { sum_levels_of<Isa, decltype(bits)::value>(weight, sums); });
}

template <class Isa, int Bits>
GOBOC_KERNEL void expand_of(const WeightView& weight, Size column, Size block, float* panel) {
  const Size first = block * kGroupsInBlock, end = at_most(first + kGroupsInBlock, weight.groups);
  for (int lane = 0; lane < kPanelColumns; lane += Isa::kLanes) {
    const uint8_t* from = first_plane(weight, column + lane);
    float* to = panel + lane;
    for (Size group = first; group < end; ++group) {
      Planes<Isa, Bits> planes;
      planes.load(from + group * planes.kBytes);
      unroll<kQuadsInGroup>([&](auto quad) {
        const auto indexes = planes.template window<decltype(quad)::value * Bits, Bits>();
        for (int byte = 0; byte < 4; ++byte, to += kPanelColumns) {
          Isa::store(to, Isa::template look_up_floats<Bits>(weight.centroids,
                                                            Isa::byte_of(indexes, byte)));
        }
      });
    }
  }
}

template <class Isa>
void expand(const WeightView& weight, Size column, Size block, float* panel) {
  with_constant<2, 7>(weight.bits, [&](auto bits) {
    expand_of<Isa, decltype(bits)::value>(weight, column, block, panel);
  });
}

}  // namespace
}  // namespace goboc
