// Divides each Doppler line's power among its aliases, which regular soundings cannot tell apart
// (docs/tracking.md, "Aliases").
#pragma once

#include "tracking/delay_cells.hpp"

namespace cobeam::tracking {

class Aliases {
 public:
  explicit Aliases(const Geometry& geometry) : geometry_(geometry), drifts_(geometry.groups) {}

  void restart() noexcept { std::ranges::fill(drifts_, Evidence{}); }
  /// For spectra that were fitted to soundings on the grid of this period. Without `reads_drift`
  /// it is quick, but leaves alone any sync group whose delays are known to drift.
  void resolve(const Part& part, std::int64_t period, bool reads_drift, LinkModels& links,
               DelayCells& cells, Workspace& work) noexcept;

 private:
  // The drift of a delay is its Doppler shift over the carrier's frequency, which the tracker is
  // not told. It tries this many ratios of that frequency to a subband's width.
  static constexpr int kScales = 13;

  /// Running means of how well the drift has agreed with the Doppler shifts.
  struct Evidence {
    std::array<float, kScales> at_scale{};
    float with_none = 0;  // as if no delay drifted
    bool is_trusted = false;
  };

  bool follow_drift(Index group, const Part& part, LinkModels& links, DelayCells& cells,
                    Workspace& work) noexcept;

  const Geometry& geometry_;
  std::vector<Evidence> drifts_;  // per sync group
};

}  // namespace cobeam::tracking
