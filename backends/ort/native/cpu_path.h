// What differs between CPUs: a table of routines, and the plain data that they work on.
#pragma once

#include <cstddef>
#include <cstdint>

namespace goboc {

using Size = std::ptrdiff_t;

// The container packs a strip of rows by a group of columns into `bits` planes.
constexpr int kStripRows = 16;
constexpr int kGroupColumns = 32;
constexpr int kPlaneBytes = 64;
constexpr int kMaxCentroids = 128;

// The widest indexes whose levels may stay within ±64.
constexpr int kMaxNarrowBits = 5;

// An input row gets one scale for each block of values. Rows are stored in bands.
constexpr int kBlock = 128;
constexpr int kGroupsInBlock = kBlock / kGroupColumns;
constexpr int kBandRows = 16;

// Outputs are computed in whole panels, so buffers are padded to this many columns.
constexpr int kPanelColumns = 32;

// Queries that attention scores at a time.
constexpr int kQueryRows = 16;
// Floats between two rows of scores, which spread the rows over the cache's sets.
constexpr int kScoreGap = 16;

struct Outlier {
  uint32_t place;  // column * kStripRows + row in the strip
  float value;     // the weight
};

// What an int8 matmul lacks at an outlier, where it counts the level of index 0.
struct Correction {
  uint32_t place;  // input << 8 | output % kBlock
  float excess;
};

// A weight W[outputs, inputs], still packed. Tables repeat, so high index bits need no mask.
struct WeightView {
  int8_t levels[kMaxCentroids];       // centroids / scale
  int8_t high_levels[kMaxCentroids];  // levels of index >> bits
  float centroids[kMaxCentroids];
  float scale;
  bool wide;  // levels pass ±64, as they always do past kMaxNarrowBits
  int bits;
  Size strips, groups, blocks;
  const uint8_t* planes;           // [strip][group][bits][kPlaneBytes]
  const int16_t* level_sums;       // [strip, padded to a panel][block][kStripRows]
  const Outlier* outliers;         // by strip, then block
  const Correction* corrections;   // by panel, then place
  const uint32_t* outlier_starts;  // [strip][block], and the total
};

// Input rows in 8 bits. The four quants of a quad are neighbours in one row.
struct QuantizedRows {
  const uint8_t* quants;  // [band][block][quad][lane][4]
  const void* scales;     // [band][block], as the path scales its quants
  const float* rounded;   // what the quants stand for, if the row is alone and so has one lane
  Size rows;
};

// The inputs of one block of a band that dwarf their neighbours, as a few channels do after RMSNorm
// or a gate. They are quantized as zeros, so that the rest keep a fine scale, and multiplied in
// float.
struct alignas(64) ActivationOutliers {
  static constexpr int kMostInRow = 4;
  static constexpr float kLeastRatio = 32;  // of the row's largest to any other input

  struct Entry {
    uint16_t row, input;  // within the band and the block
    float value;
  };

  int count;
  Entry entries[kBandRows * kMostInRow];  // by row, then input
};

template <class T>
struct Matrix {
  T* data;
  Size stride;  // elements from one row to the next
};

// Query q sees the keys from q + first to q + last. The others get `fill` in place of their mask.
struct Window {
  static constexpr Size kEndless = Size{1} << 30;

  Size first = -kEndless, last = kEndless;
  float fill = 0;
};

// A key whose mask is this far under another's has no weight. The mildest mask in use is -10,000,
// and a float32 softmax is zero from 104 under its peak.
constexpr float kShutOut = 9000;

// One head of one example, for some of its queries.
struct AttentionHead {
  Matrix<const float> queries, keys, values;
  Matrix<const float> mask;  // a stride of 0 repeats the row
  bool mask_has_one_key;
  const float* distances;  // if not null, [k - q] is added to query q's score of key k
  bool has_window;
  Window window;
  Matrix<float> context;
  Size query_count, key_count, depth;
  float scale;
  bool nan_to_zero;
};

// LayerNorm, or without the mean RMSNorm. It is absent without `gamma`, and `beta` may be null.
struct Norm {
  const float* gamma;
  const float* beta;
  float epsilon;
  bool subtracts_mean;
};

enum class Activation { kGelu, kGeluTanh, kQuickGelu, kSilu, kRelu };

// Which two values turn together: i and i + width / 2, or 2i and 2i + 1.
enum class RotaryLayout { kHalves, kPairs };

// The int8 matmul.
struct Int8Routines {
  Size scale_bytes;  // for one block of a band; whole cache lines
  // Null if the path needs no such sums.
  void (*sum_levels)(const WeightView& weight, int16_t* sums);
  // One block of up to a band of rows. `length` is at most kBlock.
  void (*quantize)(Matrix<const float> x, int rows, int length, uint8_t* quants, void* scales,
                   float* rounded, ActivationOutliers& outliers);
  // out = x · Wᵀ + bias for a whole panel from `column`. `scratch` holds
  // groups * kGroupColumns * kPanelColumns bytes, and twice that for a wide weight.
  void (*matmul_int8)(const QuantizedRows& x, const WeightView& weight, Size column,
                      const float* bias, Matrix<float> out, uint8_t* scratch);
  // The same for a row alone, and `columns` outputs that stay within a block.
  void (*matvec_int8)(const QuantizedRows& x, const WeightView& weight, Size column, Size columns,
                      const float* bias, float* out);
};

struct CpuPath : Int8Routines {
  // The centroids of one block of a panel, [kBlock][kPanelColumns].
  void (*expand)(const WeightView& weight, Size column, Size block, float* panel);
  // The weights that one input meets in `columns` outputs from `column`, up to a whole vector.
  void (*expand_input)(const WeightView& weight, Size input, Size column, Size columns, float* to);
  // out += x · panel, where panel is [depth][kPanelColumns].
  void (*matmul_floats)(Matrix<const float> x, Size rows, const float* panel, Size depth,
                        Matrix<float> out);
  // In 16 bits, and in float. `scratch` holds (2 * depth + kQueryRows + 3) * keys +
  // kQueryRows * (depth + kScoreGap) floats, with depth and keys padded to a panel.
  void (*attend)(const AttentionHead& head, float* scratch);
  void (*attend_exactly)(const AttentionHead& head, float* scratch);
  // x = activation(x) · gate, on whole panels. The gate's data may be null.
  void (*activate)(Activation activation, Matrix<float> x, Matrix<const float> gate, Size rows,
                   Size columns);
  // to = norm(row + residual). `residual` may be null, and `to` may be `row`.
  void (*normalize)(const float* row, const float* residual, Size length, const Norm& norm,
                    float* to);
  // Turns the first `width` values of a row in place. `cos` and `sin` have one for each.
  void (*rotate)(RotaryLayout layout, float* row, const float* cos, const float* sin, Size width);
};

}  // namespace goboc
