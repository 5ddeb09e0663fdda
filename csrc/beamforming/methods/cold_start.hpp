// Where pricing starts when it has no earlier slot to go by.
#pragma once

#include "beamforming/sweep/sweep.hpp"

namespace cobeam {

/// Guesses each user's SINR from its channel gain, with no interference. The guesses differ a
/// little with the user's rank, or identical users would be served alike for ever. Start 1 opens
/// with the best user alone, and later starts mute users at random. Draws go by rank, so that the
/// users' order does not matter.
class ColdStart {
 public:
  explicit ColdStart(Sweep& sweep);

  std::vector<int> starts;  // per subband

  /// Writes the guess to `signal`, per cell, for the slot that the sweep has taken.
  void guess(std::vector<double>& signal) noexcept;
  /// Adds to each cell what the slot's errors bring it from an even split of all power.
  void add_error(std::vector<double>& disturbance) const noexcept;
  /// One group's part of `signal`, valid until the next call.
  const double* part(Index group, const std::vector<double>& signal) noexcept;

 private:
  void measure_gains(std::vector<double>& signal) noexcept;
  double price_share(Index rank, Index subband) const noexcept;
  void share_out() noexcept;

  Sweep& sweep_;
  const Index users_, groups_;
  std::vector<double> reach_;  // (groups, users)
  std::vector<double> merit_, part_;
  std::vector<Index> order_;
};

}  // namespace cobeam
