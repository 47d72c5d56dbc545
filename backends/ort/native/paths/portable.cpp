// Plain C++. This is also the definition of each operation that an `Isa` provides.
#include <math.h>

#include "simd/routines.h"

namespace goboc {
namespace {

struct Portable {
  static constexpr int kLanes = 4;
  static constexpr int kTileRows = 2, kTileVectors = 4;  // whole strips; the rows divide a band
  static constexpr int kPackedRows = 0;   // the most rows that decode weights in registers
  static constexpr int kTableBits = 7;    // index bits that `look_up` reads
  static constexpr int kSignedShift = 0;  // 128 where `dot` takes signed inputs

  struct Floats {
    float at[kLanes];
  };
  struct Ints {
    int32_t at[kLanes];
  };
  using Table = const int8_t*;

  template <class Vector, class Body>
  static Vector each(Body body) {
    Vector result;
    for (int lane = 0; lane < kLanes; ++lane) result.at[lane] = body(lane);
    return result;
  }
  template <class Vector>
  static Vector read(const void* from) {
    Vector result;
    std::memcpy(&result, from, sizeof result);
    return result;
  }
  template <class Body>
  static Ints each_byte(Ints a, Ints b, Body body) {
    uint8_t left[sizeof a], right[sizeof b];
    std::memcpy(left, &a, sizeof a);
    std::memcpy(right, &b, sizeof b);
    for (size_t i = 0; i < sizeof a; ++i) left[i] = static_cast<uint8_t>(body(left[i], right[i]));
    return read<Ints>(left);
  }

  static Floats load(const float* from) { return read<Floats>(from); }
  static void store(float* to, Floats a) { std::memcpy(to, &a, sizeof a); }
  static Floats splat(float a) { return {{a, a, a, a}}; }
  static Floats add(Floats a, Floats b) {
    return each<Floats>([&](int i) { return a.at[i] + b.at[i]; });
  }
  static Floats sub(Floats a, Floats b) {
    return each<Floats>([&](int i) { return a.at[i] - b.at[i]; });
  }
  static Floats mul(Floats a, Floats b) {
    return each<Floats>([&](int i) { return a.at[i] * b.at[i]; });
  }
  static Floats div(Floats a, Floats b) {
    return each<Floats>([&](int i) { return a.at[i] / b.at[i]; });
  }
  static Floats sqrt(Floats a) {
    return each<Floats>([&](int i) { return sqrtf(a.at[i]); });
  }
  // The scalar form must round as the vector form does.
  static Floats fma(Floats a, Floats b, Floats c) { return add(mul(a, b), c); }
  static float fma(float a, float b, float c) { return a * b + c; }
  // A NaN in `b` is the result; one in `a` may be dropped.
  static Floats min(Floats a, Floats b) {
    return each<Floats>([&](int i) { return a.at[i] < b.at[i] ? a.at[i] : b.at[i]; });
  }
  static Floats max(Floats a, Floats b) {
    return each<Floats>([&](int i) { return a.at[i] > b.at[i] ? a.at[i] : b.at[i]; });
  }
  static Floats abs(Floats a) {
    return each<Floats>([&](int i) { return fabsf(a.at[i]); });
  }
  static float sum(Floats a) { return (a.at[0] + a.at[2]) + (a.at[1] + a.at[3]); }
  static float highest(Floats a) { return fmaxf(fmaxf(a.at[0], a.at[1]), fmaxf(a.at[2], a.at[3])); }
  // Moves bits unchanged, so it serves quads of quants too.
  static void transpose(Floats* square) {
    Ints rows[kLanes], columns[kLanes];
    std::memcpy(rows, square, sizeof rows);
    for (int i = 0; i < kLanes; ++i) columns[i] = each<Ints>([&](int j) { return rows[j].at[i]; });
    std::memcpy(square, columns, sizeof columns);
  }
  // 2^(b - 127), where b is the low byte of each float's bits.
  static Floats low_byte_as_exponent(Floats a) {
    const Ints bits = read<Ints>(&a);
    const Ints powers = each<Ints>([&](int i) { return (bits.at[i] & 0xff) << 23; });
    return read<Floats>(&powers);
  }
  // The low 16 bits of each float of `a`, and above them those of `b`.
  static Ints low_halves(Floats a, Floats b) {
    return each<Ints>([&](int i) {
      return int32_t((read<uint32_t>(a.at + i) & 0xffff) | read<uint32_t>(b.at + i) << 16);
    });
  }
  // The low byte of each float of four vectors, in order.
  static Ints low_bytes(const Floats* four) {
    uint8_t bytes[4 * kLanes];
    for (int i = 0; i < 4 * kLanes; ++i) bytes[i] = read<uint8_t>(four[i / kLanes].at + i % kLanes);
    return read<Ints>(bytes);
  }

  static Ints load_ints(const void* from) { return read<Ints>(from); }
  static void store_ints(void* to, Ints a) { std::memcpy(to, &a, sizeof a); }
  static Ints splat_int(int32_t a) { return {{a, a, a, a}}; }
  static Ints splat_quad(const uint8_t* from) { return splat_int(read<int32_t>(from)); }
  static Ints add(Ints a, Ints b) {
    return each<Ints>([&](int i) { return int32_t(uint32_t(a.at[i]) + uint32_t(b.at[i])); });
  }
  static int32_t larger(int32_t a, int32_t b) { return a > b ? a : b; }
  static Ints max_signed(Ints a, Ints b) {
    return each<Ints>([&](int i) { return larger(a.at[i], b.at[i]); });
  }
  static Ints max_unsigned(Ints a, Ints b) {
    return each<Ints>(
        [&](int i) { return uint32_t(a.at[i]) > uint32_t(b.at[i]) ? a.at[i] : b.at[i]; });
  }
  static int32_t highest(Ints a) {
    return larger(larger(a.at[0], a.at[1]), larger(a.at[2], a.at[3]));
  }
  static Floats to_floats(Ints a) {
    return each<Floats>([&](int i) { return static_cast<float>(a.at[i]); });
  }
  // One byte of each lane, extended as a quant is.
  static Ints byte_of(Ints a, int byte) {
    return each<Ints>([&](int i) { return (a.at[i] >> 8 * byte) & 0xff; });
  }
  // Each byte moves down. What enters from above is unspecified.
  template <int Shift>
  static Ints shift_bytes(Ints a) {
    return each<Ints>([&](int i) { return a.at[i] >> Shift; });
  }
  // Each byte of `low` moves down, and the same byte of `high` enters from above.
  template <int Shift>
  static Ints splice_bytes(Ints low, Ints high) {
    return each_byte(low, high, [](int a, int b) { return (a | b << 8) >> Shift; });
  }

  static Table load_table(const int8_t* levels) { return levels; }
  // Byte by byte, by the low kTableBits bits. An Isa with a smaller table also provides
  // `look_up_wide<Bits>(levels, indexes)`. Inlined at every use, it would double the time to
  // compile.
  GOBOC_KERNEL static Ints look_up(Table table, Ints indexes) {
    return each_byte(indexes, indexes,
                     [&](int index, int) { return table[index % kMaxCentroids]; });
  }
  // Lane by lane, by the low `Bits` bits.
  template <int Bits>
  static Floats look_up_floats(const float* table, Ints indexes) {
    return each<Floats>([&](int i) { return table[indexes.at[i] & ((1 << Bits) - 1)]; });
  }

  // Each lane gains the dot product of its four quants and four levels. The quants are one quad.
  static Ints dot(Ints total, Ints quants, Ints levels) {
    uint8_t inputs[sizeof quants];
    int8_t weights[sizeof levels];
    int16_t products[sizeof levels];
    std::memcpy(inputs, &quants, sizeof quants);
    std::memcpy(weights, &levels, sizeof levels);
    for (size_t i = 0; i < sizeof levels; ++i) {
      products[i] = static_cast<int16_t>(inputs[i] * weights[i]);
    }
    return each<Ints>([&](int i) {
      const int16_t* four = products + 4 * i;
      return total.at[i] + four[0] + four[1] + four[2] + four[3];
    });
  }
  // Each lane gains the dot product of two pairs of 16-bit integers. `a` repeats one pair.
  static Ints dot_pairs(Ints total, Ints a, Ints b) {
    return add(total, each<Ints>([&](int i) {
                 const int32_t low = int16_t(a.at[i]) * int16_t(b.at[i]),
                               high = (a.at[i] >> 16) * (b.at[i] >> 16);
                 return int32_t(uint32_t(low) + uint32_t(high));
               }));
  }
  // `load_sums` may give any form that `scale_sums` takes. `factor` fits 16 bits.
  static Ints load_sums(const int16_t* from) {
    return each<Ints>([&](int i) { return from[i]; });
  }
  static Ints scale_sums(Ints sums, int32_t factor) {
    return each<Ints>([&](int i) { return sums.at[i] * factor; });
  }
  // A hint. `offset` may pass the end of the array.
  static void prefetch(const void* /*array*/, Size /*offset*/) {}
};

}  // namespace

extern const CpuPath kPortable = routines<Portable>();

}  // namespace goboc
