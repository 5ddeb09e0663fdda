// Which of two Doppler lines a cycle apart is the true one (docs/tracking.md, "Aliases").
//
// Regular soundings give each Doppler shift only up to whole cycles per period, and their phase
// jumps hide where zero is. That does not matter at the times of soundings, but it does between
// them. A user's shifts all lie within one range, so the circle of lines must be cut open in the
// gap that this leaves. Where there is no clear gap, each line is shared between its two readings.
#pragma once

#include "tracking/doppler_model.hpp"

namespace cobeam {

/// After construction, no member allocates.
class AliasResolver {
 public:
  AliasResolver();

  /// Unfolds the spectra of links that share a phase reference. Returns the phase to add to the
  /// next sounding's jump, which keeps their strongest paths near zero.
  double resolve(DopplerModel& model, std::span<const Index> links) const noexcept;

 private:
  using Circle = std::array<double, kLinesPerCycle>;

  Circle cut_chances(const Circle& pooled) const noexcept;
  double pull(const Circle& power) const noexcept;

  Circle nearness_;  // of a line to a cut, by the lines between them
  Circle prior_, cosine_, sine_;
};

}  // namespace cobeam
