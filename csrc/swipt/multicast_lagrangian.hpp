// The dual function of a multicast subproblem: the beams that minimise the Lagrangian, in closed
// form. On the access link, Woodbury's identity leaves a system with a row per stream of each
// receiver, and on the fronthaul one with a row per hub antenna. So the cost is linear in the
// heads.
#pragma once

#include "kernels/dense.hpp"
#include "swipt/multicast_access.hpp"

namespace cobeam {

class MulticastLagrangian {
 public:
  /// Both arguments must outlive it.
  MulticastLagrangian(const MulticastSubproblem& problem, const MultiplierPlaces& places);

  /// Returns the dual function, and writes its gradient: the value of each constraint.
  double evaluate(const double* multipliers, double* gradient) noexcept;
  /// The diagonal of the negated Hessian, at the multipliers last evaluated.
  void curvature(double* diagonal) noexcept;

  /// The minimisers at the multipliers last evaluated.
  std::vector<Complex> beams() const { return access_->beams(); }
  const std::vector<Complex>& hub_beams() const noexcept { return hub_beams_; }

 private:
  double form_fronthaul(const double* multipliers, double* gradient) noexcept;
  void fronthaul_curvature(double* diagonal) noexcept;

  const MulticastSubproblem& p_;
  const MultiplierPlaces& at_;
  const Index heads_, messages_, links_, hub_antennas_;
  std::unique_ptr<AccessLagrangian> access_;
  std::vector<Complex> hub_beams_;
  std::vector<Complex> hub_adjoint_, hub_targets_;  // B^H, and B^H T
  std::vector<Complex> hub_inverse_, hub_covariance_;
  std::vector<Complex> work_, other_, small_;
  Inverter inverter_;
};

}  // namespace cobeam
