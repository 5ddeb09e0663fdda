// A Kalman filter for one station's phase, or for its timing (docs/equations.md, "Clocks").
//
// The station's clock x turns its downlink by +x and its uplink by -x. A calibration reads x.
// A sounding can only be compared with its user's forecast, which was learnt from soundings that
// were turned back by this filter's own estimates. So it reads x + e, where the *frame* e is the
// error that the users have come to take for their channel. Both have a rate.
#pragma once

#include <algorithm>
#include <array>

#include "kernels/simd.hpp"

namespace cobeam::tracking {

class ClockFilter {
 public:
  /// How much of the frame counts beside the clock.
  enum View { kCalibration = 0, kUplink = 1, kDownlink = -1 };

  /// A surprise beyond this is no chance.
  static constexpr double kJump = 14;

  struct Estimate {
    double value, variance;
  };

  /// `wander` is the variance that a slot adds. If users have been learnt already, they have taken
  /// the clock's rate for a Doppler shift.
  void start(std::int64_t slot, double wander, double rate_variance, bool is_learnt) noexcept {
    *this = {};
    slot_ = heard_ = slot;
    wander_ = wander;
    add(kRate, is_learnt ? kFrameRate : kRate, rate_variance);
  }

  double wander() const noexcept { return wander_; }
  double rate() const noexcept { return state_[kRate]; }

  Estimate at(View view, std::int64_t slot) const noexcept {
    const double ahead = slots_to(slot);
    const Four row = row_of(view, ahead);
    return {dot(row, state_), std::max(dot(row, times(row)), 0.0) + added_in(std::abs(ahead))};
  }

  /// Must precede a reading of that slot.
  void advance(std::int64_t slot) noexcept {
    if (slot <= slot_) return;
    const double ahead = slots_to(slot), speeding = wander_ / (kSteadySlots * kSteadySlots) * ahead;
    for (const int value : {kClock, kFrame}) {
      state_[value] += ahead * state_[value + 1];
      mix(value, value + 1, ahead, 1);
    }
    covariance_[kClock][kClock] += added_in(ahead);
    covariance_[kRate][kRate] += speeding;
    covariance_[kClock][kRate] = covariance_[kRate][kClock] += speeding * ahead / 2;
    slot_ = slot;
  }

  /// For a sounding: lets the errors of the estimates become part of the frame, as far as links of
  /// this period have been heard since the last. They learn the share `learnt` of the rate's.
  void absorb(double period, double learnt) noexcept {
    const double periods = std::min(-slots_to(std::exchange(heard_, slot_)) / period, 1.0);
    for (const auto& [clock, pace] : {std::pair{kClock, kAbsorbed}, {kRate, learnt}}) {
      const double kept = 1 - pace * periods;
      mix(clock + kFrame, clock, kept - 1, kept);
    }
  }

  /// Makes the next calibration set the clock, and say nothing of its rate.
  void lose_count() noexcept { add(kClock, kFrame, kUnknown); }

  /// Adapts the wander to a `surprise`: a squared miss over its variance, of which the wander
  /// explains the share `telling`.
  void adapt(double surprise, double telling) noexcept {
    const double growth = kWanderPace * (std::min(surprise, kJump) - 1);
    wander_ =
        std::clamp(wander_ * std::exp(std::sqrt(telling) * growth), kLeastWander, kMostWander);
  }

  /// Expects that the clock has jumped by about this, or that its rate has within `period`.
  void note_jump(double off, double period) noexcept {
    add(kClock, kClock, off * off);
    add(kRate, kRate, kJumpOfRate * off * off / (period * period));
    wander_ = std::clamp(kJumpRecurs * off * off / period, wander_, kMostWander);
  }

  /// Expects that its rate has been off all along, by about this in each `period`.
  void note_speed(double off, double period) noexcept {
    const Four error{off, off / period, 0, 0};
    for (int i = 0; i < kStates; ++i)
      for (int j = 0; j < kStates; ++j) covariance_[i][j] += error[i] * error[j];
  }

  /// The variance of the clock's move in so many slots, beyond what its rate is taken to be.
  double variance_of_move(double slots) const noexcept {
    const Four row{0, slots, 0, slots};
    return wander_ * slots + std::max(dot(row, times(row)), 0.0);
  }
  double uplink_rate() const noexcept { return state_[kRate] + state_[kFrameRate]; }

  /// Takes a reading that is `off` what `at` gives, with the variance `noise`, and returns the
  /// share of that which it takes for true.
  double read(View view, std::int64_t slot, double off, double noise) noexcept {
    const double behind = -slots_to(slot);
    const Four row = row_of(view, -behind), shared = times(row);
    const double total = std::max(dot(row, shared), 0.0) + added_in(behind) + noise;
    for (int i = 0; i < kStates; ++i) {
      state_[i] += shared[i] * off / total;
      for (int j = 0; j < kStates; ++j) covariance_[i][j] -= shared[i] * shared[j] / total;
    }
    return 1 - noise / total;
  }

 private:
  enum State { kClock, kRate, kFrame, kFrameRate, kStates };
  using Four = std::array<double, kStates>;

  // In so many slots, the wander of the rate adds about as much as that of the clock itself.
  static constexpr double kSteadySlots = 1000;
  // The share of the clock's error that users take into their frame in each period.
  static constexpr double kAbsorbed = 0.6;
  static constexpr double kWanderPace = 0.1;
  // Of a jump's variance: the share that may have come from the rate, and that may recur.
  static constexpr double kJumpOfRate = 0.05, kJumpRecurs = 0.2;
  static constexpr double kLeastWander = 1e-12, kMostWander = 0.5;
  static constexpr double kUnknown = 1e4;     // a variance
  static constexpr double kLongestGap = 1e5;  // slots

  static Four row_of(View view, double ahead) noexcept {
    const double frame = view;
    return {1, ahead, frame, frame * ahead};
  }
  static double dot(const Four& a, const Four& b) noexcept {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
  }
  Four times(const Four& row) const noexcept {
    return {dot(covariance_[0], row), dot(covariance_[1], row), dot(covariance_[2], row),
            dot(covariance_[3], row)};
  }
  double slots_to(std::int64_t slot) const noexcept {
    return std::clamp(static_cast<double>(slot - slot_), -kLongestGap, kLongestGap);
  }
  double added_in(double slots) const noexcept {
    return wander_ * slots * (1 + slots * slots / (3 * kSteadySlots * kSteadySlots));
  }

  /// The error of state `to` becomes `kept` times itself, plus `factor` times that of `from`.
  void mix(int to, int from, double factor, double kept) noexcept {
    for (Four& row : covariance_) row[to] = kept * row[to] + factor * row[from];
    for (int i = 0; i < kStates; ++i)
      covariance_[to][i] = kept * covariance_[to][i] + factor * covariance_[from][i];
  }

  /// A further error in one state, and the opposite in the other, unless that is the same.
  void add(int one, int other, double variance) noexcept {
    covariance_[one][one] += variance;
    if (other == one) return;
    covariance_[other][other] += variance;
    covariance_[one][other] = covariance_[other][one] -= variance;
  }

  Four state_{};
  std::array<Four, kStates> covariance_{};
  double wander_ = 0;
  std::int64_t slot_ = 0, heard_ = 0;  // of the state, and of the last sounding
};

}  // namespace cobeam::tracking
