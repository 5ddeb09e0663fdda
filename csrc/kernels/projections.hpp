// Euclidean projections, in place.
#pragma once

#include <algorithm>
#include <limits>

#include "kernels/shrinkage.hpp"

namespace cobeam {

/// Onto the ball ||x||^2 <= budget.
inline void project_onto_ball(std::span<Complex> x, double budget) noexcept {
  shrink_into_ball(x, 0, budget);
}

/// (x, height) onto the second-order cone ||x|| <= height. Returns the new height.
inline double project_onto_cone(std::span<Complex> x, double height) noexcept {
  const double norm = std::sqrt(squared_norm(x));
  if (norm <= height) return height;
  const double projected = std::max(0.0, (norm + height) / 2);
  project_onto_ball(x, projected * projected);
  return projected;
}

/// A user's own amplitude, and the norm of the other amplitudes that it receives.
struct ConePoint {
  double amplitude, leakage;
};

/// Onto amplitude^2 >= target * (1 + leakage^2), amplitude >= 0: the slice of a second-order cone
/// at unit noise.
inline ConePoint project_onto_sinr_cone(ConePoint from, double target) noexcept {
  const auto edge = [&](double leakage) { return std::sqrt(target * (1 + leakage * leakage)); };
  if (target == 0 || from.amplitude >= edge(from.leakage)) return from;
  // Newton's method, within a bracket, on the slope of the squared distance along the edge.
  double low = 0, high = from.leakage, r = high;
  for (int step = 0; step < 100; ++step) {
    const double t = edge(r), lift = std::max(1 - from.amplitude / t, 0.0);
    const double slope = (1 + target * lift) * r - from.leakage;
    (slope > 0 ? high : low) = r;
    const double tilt = target * r / t;
    const double move = slope / (1 + (lift > 0 ? target * lift + tilt * tilt * (1 - lift) : 0));
    if (std::abs(move) <= 1e-14 * r) break;
    r = r - move > low && r - move < high ? r - move : (low + high) / 2;
  }
  return {edge(r), r};
}

/// Onto the simplex x >= 0, sum(x) = total, for total >= 0.
inline void project_onto_simplex(std::span<double> x, double total) noexcept {
  // The threshold rises to the mean excess of the entries above it, until none drops out.
  double threshold = -std::numeric_limits<double>::infinity();
  for (std::size_t before = x.size() + 1;;) {
    double sum = 0;
    std::size_t above = 0;
    for (const double value : x)
      if (value > threshold) sum += value, ++above;
    if (above == 0 || above >= before) break;
    threshold = (sum - total) / static_cast<double>(above);
    before = above;
  }
  for (double& value : x) value = std::max(0.0, value - threshold);
}

}  // namespace cobeam
