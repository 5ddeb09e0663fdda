// How the power prices should move when the users change, before any beam is formed.
//
// In a model without interference, a user who spends c_k at the prices mu takes from transmitter b
// the share  c_k (g_kb / mu_b^2) / sum_a (g_ka / mu_a)  of its budget, where g is the link's gain.
// The model's prices are those at which every budget is met. They are not the true ones, but both
// move by about the same factor from one set of users to the next.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

/// After construction, no member allocates.
class PriceGuide {
 public:
  explicit PriceGuide(Index transmitters)
      : price_(transmitters, 1),
        inverse_(transmitters),
        demand_(transmitters),
        factors_(transmitters, 1) {}

  void restart() noexcept { std::ranges::fill(price_, 1.0); }

  /// From `gains` (users, transmitters) and what each user spends. Returns the factor by which each
  /// price should have moved since the last call.
  std::span<const double> move(std::span<const double> gains,
                               std::span<const double> spent) noexcept {
    factors_ = price_;
    for (int round = 0; round < kRounds; ++round) improve(gains, spent);
    for (std::size_t b = 0; b < price_.size(); ++b)
      factors_[b] = std::pow(price_[b] / factors_[b], kTrust);
    return factors_;
  }

 private:
  static constexpr int kRounds = 4;
  // The true prices move by about this power of the model's factor, since beams also avoid others.
  static constexpr double kTrust = 0.8;
  static constexpr double kLeastPrice = 1e-3;  // beside the highest

  /// With `demand_` as a load times its price squared, the root of that is the price that meets it.
  void improve(std::span<const double> gains, std::span<const double> spent) noexcept {
    const std::size_t transmitters = price_.size();
    for (std::size_t b = 0; b < transmitters; ++b) {
      inverse_[b] = 1 / price_[b];
      demand_[b] = 0;
    }
    for (std::size_t k = 0; k < spent.size(); ++k) {
      const double* const gain = &gains[k * transmitters];
      double reach = 0;
      for (std::size_t b = 0; b < transmitters; ++b) reach += gain[b] * inverse_[b];
      if (!(reach > 0 && reach < kInfinity)) continue;
      const double share = spent[k] / reach;
      for (std::size_t b = 0; b < transmitters; ++b) demand_[b] += share * gain[b];
    }
    const double highest = std::ranges::max(demand_);
    for (std::size_t b = 0; b < transmitters && highest > 0 && highest < kInfinity; ++b)
      price_[b] = std::max(std::sqrt(demand_[b] / highest), kLeastPrice);
  }

  std::vector<double> price_, inverse_, demand_, factors_;
};

}  // namespace cobeam
