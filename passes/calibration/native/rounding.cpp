// Calibration's inner loop: round weights one by one, each making up for the errors so far.

#include <algorithm>
#include <cstdint>

#ifdef _WIN32
#define GOBOC_EXPORT extern "C" __declspec(dllexport)
#else
#define GOBOC_EXPORT extern "C" __attribute__((visibility("default")))
#endif

// Some inputs by some outputs of a matrix. Both are rounded from the last to the first.
// `_Tile` in rounding.py has the same layout.
struct Tile {
  int64_t inputs, outputs;
  int64_t stride;  // between rows, in the four arrays that follow
  const float* weights;
  float* targets;    // in: what earlier inputs add to each weight; out: what was rounded
  float* errors;     // out: each weight less its rounded value
  uint8_t* indexes;  // out: its centroid, or kOutlier
  // Entry [j][i], for i < j, is how much of j's error i makes up for. Null for none at all.
  const float* input_feedback;
  const float* output_feedback;
  const float* input_costs;
  const float* output_costs;
  const float* centroids;
  int64_t centroid_count;  // a power of two, up to kMaxCentroids
  double ceiling;          // a weight whose rounding would cost more is kept as an outlier
  int64_t outliers_left;
};

namespace {

constexpr int kMaxCentroids = 128, kMaxOutputs = 512;
constexpr uint8_t kOutlier = 255;
// Errors are passed on this many at a time, which spares loads and stores of the sums.
constexpr int kGroup = 4;

void add_rows(float* __restrict sums, int64_t count, const float* __restrict rows, int64_t stride,
              const float (&factors)[kGroup]) {
  for (int64_t at = 0; at < count; ++at) {
    sums[at] += (factors[0] * rows[at] + factors[1] * rows[stride + at]) +
                (factors[2] * rows[2 * stride + at] + factors[3] * rows[3 * stride + at]);
  }
}

void add_input_feedback(const Tile& tile, int64_t input, float* __restrict shifts) {
  const float* feedback = tile.input_feedback + input;
  int64_t done = input + 1;
  for (; done + kGroup <= tile.inputs; done += kGroup) {
    float factors[kGroup];
    for (int at = 0; at < kGroup; ++at) factors[at] = feedback[(done + at) * tile.inputs];
    add_rows(shifts, tile.outputs, tile.errors + done * tile.stride, tile.stride, factors);
  }
  for (; done < tile.inputs; ++done) {
    const float factor = feedback[done * tile.inputs], *errors = tile.errors + done * tile.stride;
    for (int64_t at = 0; at < tile.outputs; ++at) shifts[at] += factor * errors[at];
  }
}

void round_row(Tile& tile, int64_t input, const float* limits) {
  const int64_t row = input * tile.stride, outputs = tile.outputs;
  float wanted[kMaxOutputs], targets[kMaxOutputs];
  std::copy_n(tile.targets + row, outputs, wanted);
  if (tile.input_feedback) add_input_feedback(tile, input, wanted);
  for (int64_t at = 0; at < outputs; ++at) targets[at] = wanted[at] += tile.weights[row + at];

  const float ceiling = static_cast<float>(tile.ceiling / tile.input_costs[input]);
  for (int64_t stop = outputs; stop > 0;) {
    const int64_t start = (stop - 1) / kGroup * kGroup;
    float misses[kGroup] = {};
    for (int64_t at = stop - 1; at >= start; --at) {
      const float target = targets[at];
      int index = 0;
      for (int step = static_cast<int>(tile.centroid_count) / 2; step; step /= 2) {
        index += (target > limits[index + step - 1]) * step;
      }
      float rounded = tile.centroids[index];
      const float cost = (target - rounded) * (target - rounded) * tile.output_costs[at];
      if (cost > ceiling && tile.outliers_left > 0) {
        --tile.outliers_left;
        rounded = target;
        index = kOutlier;
      }
      tile.indexes[row + at] = static_cast<uint8_t>(index);
      tile.errors[row + at] = tile.weights[row + at] - rounded;
      if (!tile.output_feedback) continue;
      const float miss = misses[at - start] = wanted[at] - rounded;
      // Only the first group may be short, and it reaches all the other outputs here.
      for (int64_t next = stop - start < kGroup ? 0 : start; next < at; ++next) {
        targets[next] += miss * tile.output_feedback[at * outputs + next];
      }
    }
    if (tile.output_feedback && stop - start == kGroup) {
      add_rows(targets, start, tile.output_feedback + start * outputs, outputs, misses);
    }
    stop = start;
  }
  std::copy_n(targets, outputs, tile.targets + row);
}

}  // namespace

// Returns 0, or 1 for a tile that is too large.
GOBOC_EXPORT int goboc_round_tile(Tile* tile) {
  if (tile->outputs > kMaxOutputs || tile->centroid_count > kMaxCentroids) return 1;
  float limits[kMaxCentroids];
  for (int64_t at = 0; at + 1 < tile->centroid_count; ++at) {
    limits[at] = (tile->centroids[at] + tile->centroids[at + 1]) / 2;
  }
  for (int64_t input = tile->inputs - 1; input >= 0; --input) round_row(*tile, input, limits);
  return 0;
}
