// Bisection, and the power multiplier that it finds.
#pragma once

#include <cmath>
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

/// The least mu >= 0 with sum(energy / (mu + curvature)^2) <= budget, for a positive budget and
/// non-negative energies and curvatures. A term without energy is ignored.
inline double power_multiplier(std::span<const double> energy, std::span<const double> curvature,
                               double budget) noexcept {
  const auto within_budget = [&](double mu) {
    double power = 0;
    for (std::size_t i = 0; i < energy.size(); ++i)
      if (energy[i] > 0) power += energy[i] / ((mu + curvature[i]) * (mu + curvature[i]));
    return power <= budget;
  };
  if (within_budget(0)) return 0;
  double total = 0;
  for (const double e : energy) total += e;
  return bisect(0, std::sqrt(total / budget), 1e-12, within_budget);
}

}  // namespace cobeam
