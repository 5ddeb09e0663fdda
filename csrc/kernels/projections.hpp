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
