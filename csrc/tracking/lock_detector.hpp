// Whether a station's clock is beyond following, from its calibrations alone. Soundings cannot say
// that: once a link is always turned onto its forecast, it goes on seeming restless.
#pragma once

#include <algorithm>
#include <numbers>

#include "kernels/complex.hpp"

namespace cobeam::tracking {

class LockDetector {
 public:
  /// With the radians that the clock has moved since the last calibration, up to half turns.
  void note_phase(double move) noexcept {
    // The first counts half, since a clock is expected to stand still.
    turn_ += std::max(1 / (1 + ++calibrations_), kPace) * (std::polar(1.0, 2 * move) - turn_);
  }
  /// Follows `note_phase`, with the clock's timing and the slots since the last calibration.
  void note_timing(double timing, double gap) noexcept {
    const double off = (timing - std::exchange(timing_, timing)) / std::max(gap, 1.0) - drift_;
    const double pace = std::max(1 / calibrations_, kPace);
    drift_ += pace * off;
    scatter_ = (1 - pace) * (scatter_ + pace * off * off);
  }
  /// A few calibrations say more of a whole sync group than of one station.
  void note_group(double mean_steadiness) noexcept { of_group_ = mean_steadiness; }

  /// 1 if the factors turn by the same angle each time, and near 0 if by any.
  double steadiness() const noexcept { return std::sqrt(squared(turn_)); }
  /// From 0 for a steady clock to 1.
  double unsteadiness() const noexcept {
    const double judged = calibrations_ <= kFew ? std::min(steadiness(), of_group_) : steadiness();
    return std::clamp((kSteady - judged) / (kSteady - kUnsteady), 0.0, 1.0);
  }

  /// A phase that turns too fast between calibrations seems to turn slowly, at the `followed` rate.
  /// But the same oscillator drives the timing, which does not wrap, and is `to_phase` times
  /// slower.
  bool outruns(double followed, double to_phase, double gap) const noexcept {
    const double implied = to_phase * (std::abs(drift_) - std::sqrt(scatter_));
    return implied > kUnknownCarrier * std::abs(followed) && implied * gap > std::numbers::pi / 2;
  }

 private:
  static constexpr double kPace = 0.2, kFew = 4;
  static constexpr double kSteady = 0.8, kUnsteady = 0.6;
  static constexpr double kUnknownCarrier = 1.4;  // the factor by which `to_phase` may be off

  double calibrations_ = 0;  // after the first
  Complex turn_ = 1;         // the running mean of the factors' turns
  double of_group_ = 1;
  double timing_ = 0, drift_ = 0, scatter_ = 0;  // the latest, and its rate's mean and variance
};

}  // namespace cobeam::tracking
