// Deciding whether more work still fits before a deadline. Times are nanoseconds.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <limits>

namespace cobeam {

using Nanoseconds = std::int64_t;
inline constexpr Nanoseconds kNever = std::numeric_limits<Nanoseconds>::max();

/// The monotonic clock, or one that a test injects.
struct Clock {
  Nanoseconds (*read)(void* context) = nullptr;
  void* context = nullptr;

  Nanoseconds now() const noexcept {
    if (read) return read(context);
    const auto since_boot = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration_cast<std::chrono::nanoseconds>(since_boot).count();
  }
};

/// Predicts how long a repeated piece of work will take.
class Cost {
 public:
  void record(double sample) noexcept {
    least_ = std::min(least_, sample);
    samples_ = std::min(samples_ + 1, 2);
    if (mean_ <= 0 || sample < mean_ / 2) {  // the first samples ran on cold caches
      mean_ = sample;
      spread_ = sample / 32;
      return;
    }
    // A stall says little about the next run, so it moves the estimate by a bounded step.
    const double error = std::min(sample - mean_, mean_ / 2);
    mean_ += error / 8;
    spread_ += (std::abs(error) - spread_) / 16;
  }

  /// For work that was skipped because of this estimate, and so will not be timed again. A lone
  /// sample may have been a stall, so it is dropped; otherwise the estimate sinks to the best seen.
  void doubt() noexcept {
    if (samples_ == 1) mean_ = 0;
    if (samples_ > 1) mean_ += (least_ - mean_) / 8;
    spread_ = samples_ > 1 ? spread_ * 7 / 8 : 0;
  }

  double typical() const noexcept { return mean_; }
  double cautious() const noexcept { return mean_ + 2 * spread_; }

 private:
  double mean_ = 0, spread_ = 0, least_ = std::numeric_limits<double>::infinity();
  int samples_ = 0;  // counted up to 2
};

/// Time kept free for interrupts, which no prediction sees. It settles where about one hurried
/// slot in 500 is late, so a quiet host gets nearly all of the slot.
class Margin {
 public:
  Margin(double least = 0, double most = 0) noexcept
      : least_(least), most_(most), value_(least + 0.6 * (most - least)) {}

  /// `overrun` is negative for a slot that was on time.
  void record(double overrun) noexcept {
    const double step = (most_ - least_) / 10;
    if (value_ + overrun > 2 * most_) return;  // a stall that no margin would have covered
    value_ = std::clamp(value_ + (overrun > 0 ? step : -step / 500), least_, most_);
  }
  double value() const noexcept { return value_; }

  /// For a slot's first iteration, in which time kept free leaves subbands with stale beams. It
  /// takes as much of the margin as it can without leaving too many.
  double for_first_iteration() const noexcept { return std::max(least_, first_share_ * value_); }
  void record_stale_share(double stale) noexcept {
    first_share_ += stale > kMostStale ? -kShareDown : kShareUp;
    first_share_ = std::clamp(first_share_, kLeastShare, 1.0);
  }

 private:
  static constexpr double kMostStale = 0.3, kLeastShare = 0.1, kShareDown = 0.05, kShareUp = 0.02;
  double least_, most_, value_, first_share_ = kLeastShare;
};

/// The time by which iterating must end.
struct Deadline {
  Clock clock;
  Nanoseconds limit = kNever;

  bool allows(Nanoseconds now, double cost) const noexcept {
    return limit == kNever || cost <= static_cast<double>(limit - now);
  }
  bool allows(double cost) const noexcept { return limit == kNever || allows(clock.now(), cost); }
};

}  // namespace cobeam
