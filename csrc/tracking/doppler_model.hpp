// How one user's links change with time, and the Wiener filter that follows (docs/tracking.md).
//
// A link is a sum of Doppler lines with the powers p_l, so its correlation over a lag d is
//   r(d) = sum_l p_l exp(2j pi nu_l d),
// where d is in sounding periods and nu in cycles per period. Soundings add white noise.
#pragma once

#include <span>
#include <vector>

#include "runtime/buffer.hpp"
#include "tracking/window.hpp"

namespace cobeam {

/// Lines in one cycle per period. The model spans two cycles, from -1 to 1, since the strongest
/// path sets the zero and may lie at either edge of the true spectrum.
inline constexpr Index kLinesPerCycle = 48, kLines = 2 * kLinesPerCycle;

/// A Wiener filter on a window.
struct Wiener {
  const float* taps;    // (kTaps, re/im, links), by age
  const double* error;  // the variance of each link's error
};

/// Arrays per link are padded to kLinkPadding, and are the last axis of the others. After
/// construction, no member allocates.
class DopplerModel {
 public:
  /// A negative `noise` is to be estimated.
  DopplerModel(Index transmitters, double noise);

  /// Forgets the spectra, and expects links of this power to change slowly.
  void start(const double* power, std::int64_t period) noexcept;
  std::int64_t period() const noexcept { return period_; }
  double noise() const noexcept { return noise_; }
  const double* power() const noexcept { return power_.data(); }

  /// Counts the covariance of a window, (`pair_of` the ages, re/im, links), which is a mean over
  /// so many coefficients of a link.
  void add_covariance(const Window& window, const double* covariance, double samples) noexcept;

  /// Moves the spectra towards those most likely to give the covariances. Returns true if the
  /// soundings cannot tell lines a cycle apart, in which case `folded` holds their sums, and
  /// `unfold` must follow.
  bool fit(int steps) noexcept;
  /// The lines run from 0 to 1 cycle per period.
  double folded(Index line, Index link) const noexcept {
    return spectrum_[(kLinesPerCycle + line) * links_ + link];
  }
  /// Leaves these links the share kept[line] of each folded line, and moves the rest a cycle down.
  void unfold(std::span<const Index> links, const double* kept) noexcept;

  /// The filter that best gives the channel in `slot`. It is valid until the next call. One
  /// that was found up to `fits_ago` fits ago may be given in its place.
  Wiener wiener(const Window& window, std::int64_t slot, int fits_ago = 0) noexcept;
  /// Asks for the memory of that filter and of `power`.
  void fetch_wiener(const Window& window, std::int64_t slot) const noexcept;

 private:
  // Regular soundings ask for the same few filters in every period, so those are remembered.
  static constexpr Index kRemembered = 32;
  static constexpr std::int64_t kNoHorizon = std::numeric_limits<std::int64_t>::min();

  void solve(const Window& window, std::int64_t slot, float* taps, double* error) noexcept;
  double step_spectra(const struct LagTable& lags, Index first_line, Index link) noexcept;
  void factorise(const Window& window) noexcept;
  void add_up_power() noexcept;

  const Index transmitters_, links_;
  const bool estimates_noise_;
  double noise_, least_noise_ = 0;
  std::int64_t period_ = 1;
  Buffer<double> spectrum_;  // (kLines, links)
  Buffer<double> power_;

  Buffer<double> covariance_;  // a running mean over windows that are spaced like `averaged_`
  Window averaged_;
  double samples_ = 0;  // behind it

  std::int64_t fits_ = 0;

  Window spacing_;
  Buffer<double> factor_;  // Cholesky factors of the taps' covariance, for that spacing
  bool is_factorised_ = false;
  // Filters for that spacing, by the slots since the newest sounding.
  struct Remembered {
    std::int64_t horizon = kNoHorizon, fits = 0;
  };
  std::array<Remembered, kRemembered> remembered_;
  Buffer<float> taps_;
  Buffer<double> errors_;
};

}  // namespace cobeam
