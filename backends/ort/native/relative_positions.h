// DeBERTa's two further scores: of a query with its key's relative position, and the reverse.
#pragma once

#include "linear.h"
#include "scratch.h"

namespace goboc {

// A layer over a table of positions, and the row that each distance from query to key takes.
struct PositionLayer {
  const Linear* linear;
  const int64_t* buckets;  // at a distance of 0
};

// The layer's result for just the rows that some distance takes, laid out for products.
class PositionPanels {
 public:
  // For examples of at most `tokens`. `room` holds the result until it is next used.
  PositionPanels(ThreadPool& pool, const Team& team, const CpuPath& path, const float* table,
                 PositionLayer layer, Size tokens, Scratch& room);

  // The floats in a row of products.
  Size stride() const { return panels_ * kPanelColumns + kScoreGap; }
  Size place(Size distance) const { return Size(buckets_[distance]) - first_; }
  // Each row of `x` times each position, in the `depth` outputs from `column`.
  void multiply(Matrix<const float> x, Size rows, Size column, Size depth, float* products) const;

 private:
  const CpuPath& path_;
  const int64_t* buckets_;
  Size first_, panels_, width_;
  float* values_;  // [panel][width][kPanelColumns]
};

struct RelativePositions {
  PositionPanels of_keys, of_queries;

  // Calls `attend` on runs of the head's queries, with both scores in their mask. The head's own
  // mask is one row, which masks a query as it does that token's key. `first` is the number of its
  // first query, and `column` where it starts among the layers' outputs.
  template <class Attend>
  void attend(const AttentionHead& head, Size first, Size column, Attend attend) const {
    const Size keys = head.key_count, most = std::min(head.query_count, kQueries);
    float* const by_key = Scratch::beside_worker().floats(keys * of_queries.stride() +
                                                          most * (of_keys.stride() + keys));
    float* const by_query = by_key + keys * of_queries.stride();
    float* const masks = by_query + most * of_keys.stride();
    of_queries.multiply(head.keys, keys, column, head.depth, by_key);
    for (Size done = 0; done < head.query_count; done += most) {
      AttentionHead run = head;
      run.queries.data += done * head.queries.stride;
      run.context.data += done * head.context.stride;
      run.query_count = std::min(most, head.query_count - done);
      of_keys.multiply(run.queries, run.query_count, column, head.depth, by_query);
      write_masks(run, first + done, by_query, by_key, masks);
      run.mask = {masks, keys};
      run.mask_has_one_key = false;
      attend(run);
    }
  }

 private:
  static constexpr Size kQueries = 128;

  void write_masks(const AttentionHead& head, Size first, const float* by_query,
                   const float* by_key, float* to) const;
};

}  // namespace goboc
