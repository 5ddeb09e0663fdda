// Makes layers at the top rate bid less (docs/equations.md, "A cap on the rate").
//
// The sum of w min(rate, cap) is stationary where the plain sum is for the weights w * bid, with a
// bid of 1 below the cap, and of at most 1 at it.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

class RateCap {
 public:
  RateCap(double cap, Index layers) : cap_(cap), bids_(cap < kInfinity ? layers : 0, 1) {}

  bool applies() const noexcept { return !bids_.empty(); }
  std::span<const double> bids() const noexcept { return bids_; }
  void restart() noexcept { std::fill(bids_.begin(), bids_.end(), 1.0); }

  /// Moves the bids by these rates, of which the share `renewed` answers to the last move. Returns
  /// the largest relative move.
  double adjust(std::span<const double> rates, std::span<const double> weights, double renewed,
                double least_bid) noexcept {
    // If all are beyond the cap, the slowest sets the level, and the spare power becomes a margin.
    double level = kInfinity, largest = 0;
    for (std::size_t i = 0; i < bids_.size(); ++i)
      if (weights[i] > 0) level = std::min(level, std::max(rates[i], cap_));
    for (std::size_t i = 0; i < bids_.size(); ++i) {
      const double excess =
          weights[i] > 0 ? std::clamp(rates[i] - level, -kMostBits, kMostBits) : -kInfinity;
      const double bid =
          std::clamp(bids_[i] * std::exp2(-kPace * renewed * excess), least_bid, 1.0);
      largest = std::max(largest, std::abs(bid / bids_[i] - 1));
      bids_[i] = bid;
    }
    return largest;
  }

 private:
  // Halving a bid costs a layer from one bit, if noise limits it, to three, if interference does.
  static constexpr double kPace = 0.3;
  static constexpr double kMostBits = 3;

  double cap_;
  std::vector<double> bids_;
};

}  // namespace cobeam
