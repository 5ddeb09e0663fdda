// Group shrinkage.
#pragma once

#include <algorithm>

#include "kernels/complex.hpp"

namespace cobeam {

/// The norm that `shrink_into_ball` leaves of `norm`.
inline double shrunk_norm(double norm, double penalty, double budget) noexcept {
  return std::clamp(norm - penalty, 0.0, std::sqrt(budget));
}

/// Proximal step of penalty * ||x|| over the ball ||x||^2 <= budget, in place.
/// Returns false if x shrank to zero: the transmitter is off.
inline bool shrink_into_ball(std::span<Complex> x, double penalty, double budget) noexcept {
  const double norm = std::sqrt(squared_norm(x));
  const double length = shrunk_norm(norm, penalty, budget);
  const double scale = length > 0 ? length / norm : 0;
  for (Complex& z : x) z *= scale;
  return length > 0;
}

}  // namespace cobeam
