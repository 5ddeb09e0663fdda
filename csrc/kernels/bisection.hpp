// Bisection, and the power multiplier that it finds.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>

namespace cobeam {

/// The least x in [low, high] for which `holds(x)`, to a relative `tolerance`.
/// `holds` must be monotone and true at `high`; the x returned always satisfies it.
template <class Predicate>
double bisect(double low, double high, double tolerance, Predicate holds) noexcept {
  for (int step = 0; step < 200 && high - low > tolerance * std::abs(high); ++step) {
    const double middle = low + (high - low) / 2;
    (holds(middle) ? high : low) = middle;
  }
  return high;
}

/// The mu at which x = sqrt(energy) / (mu + curvature) minimises
///   sum(curvature x^2 - 2 sqrt(energy) x) + penalty ||x||   over ||x||^2 <= budget.
/// The budget is positive, and nothing is negative. It is infinite if the penalty makes x zero.
inline double power_multiplier(std::span<const double> energy, std::span<const double> curvature,
                               double budget, double penalty = 0) noexcept {
  const auto high_enough = [&](double mu) {
    double power = 0;
    for (std::size_t i = 0; i < energy.size(); ++i)
      if (energy[i] > 0) power += energy[i] / ((mu + curvature[i]) * (mu + curvature[i]));
    return power <= budget && 4 * mu * mu * power >= penalty * penalty;
  };
  if (high_enough(0)) return 0;
  double total = 0, steepest = 0;
  for (std::size_t i = 0; i < energy.size(); ++i) {
    total += energy[i];
    steepest = std::max(steepest, curvature[i]);
  }
  const double pull = 2 * std::sqrt(total) - penalty;
  if (!(pull > 0)) return std::numeric_limits<double>::infinity();
  const double high = std::max(std::sqrt(total / budget), steepest * penalty / pull);
  return bisect(0, high, 1e-12, high_enough);
}

}  // namespace cobeam
