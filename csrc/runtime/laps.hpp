// Timing the kernels of a slot without slowing it.
#pragma once

#include "runtime/deadline.hpp"

namespace cobeam {

/// The first six come from a sample of the work that `forming` times in full.
struct KernelTimes {
  Nanoseconds forecasting, intake, gram, inverse, water_filling, product;
  Nanoseconds forming, output;
};

/// Adds the time since the last mark to a field of the profile. Without one it does nothing.
class Laps {
 public:
  Laps(KernelTimes* profile, Nanoseconds start) noexcept : profile_(profile), last_(start) {}

  void mark(Nanoseconds KernelTimes::* phase) noexcept {
    if (!profile_) return;
    const Nanoseconds now = Clock{}.now();
    profile_->*phase += now - last_;
    last_ = now;
  }

 private:
  KernelTimes* profile_;
  Nanoseconds last_;
};

/// Picks work at random to be timed, often enough that reading the clock costs about 1% of it.
class LapSampler {
 public:
  bool picks(double cost, double marks) noexcept {
    constexpr double kMarkCost = 120;
    state_ = state_ * 1664525 + 1013904223;
    return state_ * 0x1p-32 * marks * kMarkCost <= 0.01 * cost || cost == 0;
  }

 private:
  std::uint32_t state_ = 0;
};

}  // namespace cobeam
