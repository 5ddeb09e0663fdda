// How a channel changes with time, and the Wiener filter that follows (docs/tracking.md). Each lane
// has a model of its own: that of a whole link, or of one of its delays.
//
// The channel is a sum of Doppler *lines* with the powers p_l, so its correlation over a lag d is
//   r(d) = sum_l p_l exp(2j pi nu_l d),
// where d is in sounding periods and nu in cycles per period. Soundings add white noise.
#pragma once

#include <numbers>

#include "tracking/history.hpp"
#include "tracking/lanes.hpp"

namespace cobeam::tracking {

inline constexpr double kTurn = 2 * std::numbers::pi;
inline constexpr int kLinesPerCycle = 32, kHalfCycle = kLinesPerCycle / 2;
/// Lines run from -kReach to kReach, which is three cycles. The strongest path sets the zero, and
/// may lie at either edge of the true spectrum.
inline constexpr int kReach = 3 * kHalfCycle - 1;
inline constexpr int kMostAnchors = 6;  // slots that are forecast at once

/// A value for each line.
template <class T>
struct PerLine {
  T values[2 * kReach + 1];

  T& operator[](int line) noexcept { return values[kReach + line]; }
  const T& operator[](int line) const noexcept { return values[kReach + line]; }
  /// The sum over a line and its aliases, for a line within half a cycle of zero.
  T folded(int line) const noexcept {
    T sum = (*this)[line];
    if (line > -kHalfCycle) sum += (*this)[line - kLinesPerCycle];
    if (line < kHalfCycle) sum += (*this)[line + kLinesPerCycle];
    return sum;
  }
  T total() const noexcept {
    T sum{};
    for (int line = -kHalfCycle; line < kHalfCycle; ++line) sum += folded(line);
    return sum;
  }
};
using Spectrum = PerLine<V>;

/// A line's alias from -kHalfCycle to kHalfCycle - 1.
constexpr int principal(int line) noexcept {
  return ((line + kHalfCycle) & (kLinesPerCycle - 1)) - kHalfCycle;
}

/// The lowest of the lines that are aliases of one within half a cycle of zero.
constexpr int lowest_alias(int line) noexcept {
  return line > -kHalfCycle ? line - kLinesPerCycle : line;
}

/// The phasors of the lines from 0 on, at some lags. Regular soundings ask for the same lags again
/// and again, so rows are kept until another lag takes their place.
class Lags {
 public:
  static constexpr int kMost = kMostAnchors * kTaps;

  Lags() noexcept { periods_.fill(std::numeric_limits<double>::quiet_NaN()); }
  /// If all lags will be whole periods, one cycle of lines is enough.
  void clear(bool on_grid) noexcept { count_ = 0, reach_ = on_grid ? kHalfCycle : kReach; }
  void add(double periods) noexcept;
  int count() const noexcept { return count_; }
  int reach() const noexcept { return reach_; }

  /// out[lag] = r(lag). It writes a multiple of kTaps.
  void correlations(const Spectrum& spectrum, Z* out) const noexcept;
  /// out[l] = constant + Re sum_lag z[lag] exp(-2j pi nu_l lag), for lines up to `reach`.
  void on_lines(V constant, const Z* z, Spectrum& out) const noexcept;

 private:
  int count_ = 0, reach_ = kReach;
  std::array<double, kMost> periods_;
  float cosine_[kReach + 1][kMost] = {}, sine_[kReach + 1][kMost] = {};
};

/// The lags between the newest `size` soundings.
struct Spacing {
  void set(const History& history, int size, std::int64_t period) noexcept;

  int size = 0;
  Lags lags;
  int of_pair[kTaps][kTaps] = {};  // by the older age and the newer
};

/// By age. Only the lower triangle is given: the mean of older * conj(newer).
struct Covariance {
  Z entries[kTaps][kTaps];
};

struct Fitting {
  V noise;
  V pace;  // the share of each step that is taken
  int steps;
};

/// Moves the spectrum towards the one most likely to give the covariance. Returns the level of the
/// deepest valley in the soundings' spectrum, which the noise cannot exceed.
V fit_spectrum(Spectrum& spectrum, const Spacing& spacing, const Covariance& sounded,
               const Fitting& fitting) noexcept;

/// The times to forecast, as seen from each sounding.
struct Horizons {
  void set(const History& history, std::span<const std::int64_t> slots,
           std::int64_t period) noexcept;

  int count = 0;
  Spacing spacing;
  Lags lags;  // (slots, kTaps)
};

/// A forecast is the sum over ages of tap * sounding.
struct Filter {
  Z taps[kTaps];
  V error, gain;  // the variance of its error, and the sum of |tap|^2
};

/// A filter for each horizon. Bit `age` of `missing` is set where that sounding says nothing.
void wiener_filters(const Spectrum& spectrum, const Horizons& horizons, V noise, W missing,
                    Filter* out) noexcept;

}  // namespace cobeam::tracking
