// The price of each transmitter's power, which moves until its budget is met (docs/equations.md).
#pragma once

#include <span>

#include "model/problem.hpp"

namespace cobeam {

/// What the interference prices of an iterate say about the power prices.
struct PriceTotals {
  /// Their sum, which at a stationary point is also that of the power prices.
  double sum = 0;
  /// Their weighted mean of 1 / (1 + SINR): near 1 where rate is linear in power, and else near 0.
  double linearity = 0;
};

/// After construction, no member allocates.
class PowerPrices {
 public:
  /// `groups` must outlive it.
  PowerPrices(const std::vector<Group>& groups, Index transmitters);

  const std::vector<double>& values() const noexcept { return price_; }
  /// Takes these prices, and forgets how the loads have moved.
  void assign(const std::vector<double>& prices) noexcept;
  /// The same for prices that are all equal, and that define this server's steady unit.
  void open(const std::vector<double>& prices) noexcept;

  /// Multiplies each price by a power of its load, which is load[] times `level`, and returns how
  /// far the loads were from the budgets. `renewed` is the share of subbands that the loads answer
  /// for.
  double adjust(std::span<const double> load, double level, double renewed,
                double linearity) noexcept;
  /// For a change that is known ahead.
  void multiply(std::span<const double> factors) noexcept;
  /// Makes the prices of all servers add up to `total`. False if there is nothing to scale.
  bool scale_to(double total) noexcept;

  /// Servers tell each other the sums of their prices in a steady unit, as the total swings widely.
  /// A server without a group has no prices, and so no unit.
  double steady_sum() const noexcept { return groups_.empty() ? 0 : sum() / unit_; }
  void set_outside(double steady_sum) noexcept { outside_ = steady_sum; }
  bool alone() const noexcept { return outside_ == 0; }

 private:
  double sum() const noexcept;
  void apply_floors() noexcept;

  const std::vector<Group>& groups_;
  std::vector<double> price_, pace_, last_error_;  // per transmitter
  double outside_ = 0, unit_ = 1;
};

}  // namespace cobeam
