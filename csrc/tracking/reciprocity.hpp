// Turns forecasts of the uplink into forecasts of the downlink (docs/clocks.md).
//
// A calibration's factors are split into each station's clock, which is followed, and the rest,
// which is the *response* and holds until the next.
#pragma once

#include <optional>

#include "engine/stages.hpp"
#include "tracking/clock_reader.hpp"

namespace cobeam::tracking {

/// For the tracker's caller. After construction, no member allocates.
class Reciprocity {
 public:
  /// Both must outlive it.
  Reciprocity(const Geometry& geometry, SharedClocks& shared);

  bool is_calibrated() const noexcept { return latest_.has_value(); }
  /// As `Forecaster` has it. `is_learnt` says that users' Doppler shifts are known already.
  Calibrated calibrate(const Calibration& calibration, bool is_learnt) noexcept;
  void restart() noexcept;

  /// Once it is calibrated: writes the slot's (vectors, tones) factors, and each station's error.
  void forecast(std::int64_t slot, Z* factors, double* phase_error) noexcept;
  /// Those errors, or zeros. Any thread may call this, and it does allocate.
  std::vector<double> latest_errors() const { return {errors_.begin(), errors_.end()}; }
  /// The mean square of a station's factors.
  double gain(Index station) const noexcept { return gains_[0][station]; }

  /// Multiplies one subband of a channel, which has so many rows on each tone, by those factors.
  void apply(const Z* factors, Index subband, Index rows, AntennaRun wanted,
             std::complex<float>* h) const noexcept;

 private:
  bool take_in(const Calibration& calibration) noexcept;

  const Geometry& geometry_;
  const Part carrier_;
  SharedClocks& shared_;
  StationClocks clocks_;
  ClockReader reader_;
  Buffer<Z> response_, given_;  // (vectors, tones)
  LinkRows gains_;
  std::vector<std::atomic<double>> errors_;
  std::optional<std::int64_t> latest_;  // the slot of a calibration
  int outdated_ = 0;                    // calibrations in a row
};

}  // namespace cobeam::tracking
