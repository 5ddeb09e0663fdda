// Reads the stations' clocks off a channel, by comparing it with a reference, and turns it by them.
// A channel is (columns, tones), as a workspace has it.
#pragma once

#include "tracking/phase_ramps.hpp"
#include "tracking/station_clocks.hpp"

namespace cobeam::tracking {

/// Holds scratch memory, so each thread needs its own.
class ClockReader {
 public:
  explicit ClockReader(const Geometry& geometry);

  /// Sets `readings` to the turn that takes each link of `h` onto `reference`. Their variances are
  /// those that the `noise` leaves, which is its power in a coefficient of the difference. If that
  /// is negative, all that a turn does not explain is noise.
  void compare(const Part& part, Index columns, const Z* h, const Z* reference,
               float noise) noexcept;
  /// to = from, with each link turned by its reading.
  void turn(const Part& part, Index columns, const Z* from, Z* to) noexcept;
  /// The same in two steps, for arrays of one column that start at the part.
  void prepare_turns(const Part& part) noexcept;
  void turn_column(const Part& part, Index column, const Z* from, Z* to) const noexcept;

  std::vector<ClockReading> readings;  // per link

 private:
  static constexpr Index kSegments = 8;  // of a part, each of which counts as one tone

  /// A tone's distance from the middle of the carrier, in units of the rms one.
  double place_of(double tone) const noexcept;
  void add_up(const Part& part, Index columns, const Z* h, const Z* reference) noexcept;

  const Geometry& geometry_;
  const double per_tone_;
  LinkRows sums_;  // the powers of both, and the real and imaginary products of each segment
  std::vector<PhaseRamp> ramps_;
};

}  // namespace cobeam::tracking
