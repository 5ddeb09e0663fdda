// The part of a multicast subproblem's Lagrangian that depends on the heads' beams.
#pragma once

#include <memory>

#include "swipt/multiplier_places.hpp"

namespace cobeam {

class AccessLagrangian {
 public:
  virtual ~AccessLagrangian() = default;

  /// Forms the beams that minimise it, adds their terms to the value of each constraint in
  /// `gradient`, and returns their proximal term.
  virtual double form(const double* multipliers, double* gradient) noexcept = 0;
  /// Adds its part of the dual function's curvature along each multiplier, at the last `form`.
  virtual void add_curvature(double* diagonal) noexcept = 0;
  /// Those of the last `form`: (messages, antennas, streams).
  virtual MulticastSubproblem::Matrix beams() const = 0;
};

/// Both arguments must outlive the result.
std::unique_ptr<AccessLagrangian> make_access_lagrangian(const MulticastSubproblem& problem,
                                                         const MultiplierPlaces& places);

}  // namespace cobeam
