// Spectra for single delays. Across a wide carrier a link's paths fall apart by delay, and each
// delay holds only a few Doppler shifts, so it can be forecast far better than the whole link.
//
// A *cell* is one delay of one link, and a *block* is N neighbouring cells, one in each lane. The
// strongest blocks are *live*: they have spectra of their own. Their forecast is a mixture of their
// own filter's and the link's, in the proportion that would have been best for past soundings.
#pragma once

#include "tracking/link_models.hpp"

namespace cobeam::tracking {

struct Block {
  Spectrum spectrum;
  Index link, place;  // its first delay is place * N
  Index storage;      // its number in the tables of soundings and of the workspace
  int count;          // of its soundings
  bool is_fitted;
  // Running means over how its own filter differed from the link's: times what the link's missed,
  // and times itself.
  float agreement, difference;
  float own_share;
};

class DelayCells {
 public:
  explicit DelayCells(const Geometry& geometry);

  /// The live blocks of a part, in the order of their links and delays.
  std::span<Block* const> blocks(const Part& part) const noexcept;
  /// The block's soundings of that age, packed, for each pair of antennas.
  W* soundings(const Block& block, const Part& part, int age) const noexcept {
    return &words_[(block.storage * kHistory + part.history.place(age)) * geometry_.most_pairs];
  }
  void drop(const Part& part) noexcept;

  /// Follows `LinkModels::design`. Sets the workspace's `shrinkage` and `forecast_error`, and its
  /// tables by block.
  void design(const Part& part, const Horizons& horizons, const LinkModels& links,
              Workspace& work) const noexcept;
  /// Adds the `corrections` of one column to out[anchor * stride + tone].
  void correct(const Part& part, Index column, int anchors, Workspace& work, Z* out,
               Index stride) const noexcept;

  /// Takes `work.sounded` in as the part's newest sounding. `error` is the sum of the links' usual
  /// errors.
  void keep(const Part& part, const LinkModels& links, bool was_forecast, float error,
            Workspace& work) noexcept;
  void fit(const Part& part, std::int64_t period, const LinkModels& links,
           Workspace& work) noexcept;

 private:
  float* profile(const Part& part, Index link) const noexcept;
  Z cells_of(const Block& block, Index pair, Index delays, const Workspace& work) const noexcept;
  void fetch_after(Block* const& block, const Part& part, int first, int end) const noexcept;
  void follow_power(const Part& part, const LinkModels& links, Workspace& work) noexcept;
  void choose_live(const Part& part, const LinkModels& links, float error,
                   Workspace& work) noexcept;
  void weigh_filters(Block& block, Index delays, const Workspace& work) const noexcept;
  double measure(const Block& block, const Part& part, int size, Covariance& out) const noexcept;

  const Geometry& geometry_;
  const Index capacity_;
  Buffer<Block> blocks_;
  Buffer<W> words_;            // (blocks, kHistory, pairs)
  std::vector<Block*> order_;  // a part has the stretch that corresponds to its tones
  std::vector<Index> live_;    // at a part's first subband: how many of those are live
  const Index profile_stride_;
  Buffer<float> profile_;  // (links, places): the mean power of each block, live or not
};

}  // namespace cobeam::tracking
