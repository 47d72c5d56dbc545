#include "levels.h"

#include <algorithm>
#include <cfloat>
#include <cmath>

namespace goboc {
namespace {

constexpr int kNarrowLimit = 64, kWideLimit = 127;

// Roundings tried: the largest centroid lands anywhere in the top quarter of the levels.
constexpr int kTrials = 128;

// Rounding may move centroids by this share of their typical spread. 3-bit indexes cost about 0.2.
constexpr double kTolerance = 0.03;

// With 5-bit indexes the narrow levels are too coarse to round to, so they serve only centroids
// that lie on them already, up to float16's precision of the largest. Calibration writes such
// centroids.
constexpr double kOnLevels = 1.0 / 2048;

// An error that all weights share adds up over a row of inputs, where the others cancel.
constexpr double kCostOfBias = 10;

struct Fit {
  Levels levels;
  double error, bias;  // root mean square, and mean

  double cost() const { return error * error + kCostOfBias * bias * bias; }
};

double median(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return values[values.size() / 2];
}

// The median distance of the distinct centroids from their median.
double typical_spread(const std::vector<float>& centroids) {
  std::vector<double> distinct(centroids.begin(), centroids.end());
  std::sort(distinct.begin(), distinct.end());
  distinct.erase(std::unique(distinct.begin(), distinct.end()), distinct.end());
  const double middle = median(distinct);
  for (double& value : distinct) value = std::abs(value - middle);
  return median(distinct);
}

// Rounds to multiples of `scale`, and then takes the scale of least squares.
void fit_to_scale(const std::vector<float>& centroids, const std::vector<double>& shares,
                  double scale, Fit& fit) {
  std::vector<int8_t>& levels = fit.levels.values;
  levels.resize(centroids.size());
  double products = 0, squares = 0;
  for (size_t at = 0; at < levels.size(); ++at) {
    levels[at] = static_cast<int8_t>(std::floor(centroids[at] / scale + 0.5));
    products += shares[at] * levels[at] * centroids[at];
    squares += shares[at] * levels[at] * levels[at];
  }
  fit.levels.scale = squares > 0 ? static_cast<float>(products / squares) : 0;
  fit.error = fit.bias = 0;
  for (size_t at = 0; at < levels.size(); ++at) {
    const double error = centroids[at] - double{fit.levels.scale} * levels[at];
    fit.error += shares[at] * error * error;
    fit.bias += shares[at] * error;
  }
  fit.error = std::sqrt(fit.error);
}

}  // namespace

std::optional<Levels> round_to_levels(const std::vector<float>& centroids,
                                      const std::vector<double>& shares) {
  double largest = FLT_MIN;
  for (const double centroid : centroids) largest = std::max(largest, std::abs(centroid));
  const double tolerated = kTolerance * typical_spread(centroids) + FLT_EPSILON * largest;
  for (const int limit : {kNarrowLimit, kWideLimit}) {
    if (limit == kNarrowLimit && centroids.size() > 1 << kMaxNarrowBits) continue;
    const bool is_coarse = limit == kNarrowLimit && centroids.size() == 1 << kMaxNarrowBits;
    const double allowed = is_coarse ? std::min(tolerated, kOnLevels * largest) : tolerated;
    std::optional<Fit> best;
    Fit fit{{{}, 0, limit == kWideLimit}, 0, 0};
    for (int trial = 0; trial < kTrials; ++trial) {
      fit_to_scale(centroids, shares, largest / (limit * (1 - 0.25 * trial / kTrials)), fit);
      if (fit.error <= allowed && (!best || fit.cost() < best->cost())) best = fit;
    }
    if (best) return best->levels;
  }
  return std::nullopt;
}

}  // namespace goboc
