// The powers of fixed beams that maximise the weighted sum rate under each transmitter's budget.
//
// Beam k on a subband has the power x_k, the gain g_jk to user j, and takes e_bk from budget b.
// With I_k as interference plus noise, water-filling asks for
//   x_k = max(0, w_k / c_k - I_k / g_kk),   c_k = sum_b mu_b e_bk + sum_(j != k) lambda_j g_jk,
// where mu are the power prices and lambda the interference prices. Going there at once oscillates
// at low SINR. So each step multiplies x_k by its marginal worth over its cost,
// w_k g_kk / ((I_k + g_kk x_k) c_k), which has the same fixed point, and each mu_b by its load.
#pragma once

#include <span>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

/// Noise and every budget are 1. After construction, no member allocates.
class PowerAllocation {
 public:
  PowerAllocation(Index subbands, Index beams, Index transmitters, double headroom);

  /// Zeroes the gains and loads, which the caller then fills in along with the weights.
  void clear() noexcept;
  double* gains(Index subband, Index user) noexcept {
    return &gains_[(subband * beams_ + user) * beams_];
  }
  double* loads(Index subband, Index transmitter) noexcept {
    return &loads_[(subband * transmitters_ + transmitter) * beams_];
  }
  std::vector<double> weights;

  /// Starts with every power as 1, which must be feasible.
  void start() noexcept;
  /// Returns the priced share of power that was not yet where water-filling wants it.
  double step() noexcept;

  /// The best feasible powers so far and their SINRs, as (subbands, beams).
  std::span<const double> best_power() const noexcept { return best_power_; }
  std::span<const double> best_sinr() const noexcept { return best_sinr_; }
  void add_up_loads(std::span<const double> power, std::span<double> load) const noexcept;

 private:
  void receive() noexcept;
  void keep_if_best() noexcept;

  const Index subbands_, beams_, transmitters_;
  const double headroom_;
  std::vector<double> gains_, loads_;  // once started, gains_ holds only interference
  std::vector<double> own_gain_, power_, interference_, sinr_, best_power_, best_sinr_;
  std::vector<double> cost_;                // per beam of one subband
  std::vector<double> power_price_, load_;  // per transmitter
  double best_ = 0;
};

}  // namespace cobeam
