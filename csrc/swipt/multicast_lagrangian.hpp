// The dual function of a multicast subproblem: the beams that minimise the Lagrangian, in closed
// form. On the air, Woodbury's identity leaves a system with a row per stream of each receiver, and
// on the fronthaul one with a row per hub antenna. So the cost is linear in the heads.
#pragma once

#include "kernels/dense.hpp"
#include "model/problem.hpp"
#include "swipt/multicast_dual.hpp"

namespace cobeam {

class MulticastLagrangian {
 public:
  explicit MulticastLagrangian(const MulticastSubproblem& problem);

  /// Returns the dual function, and writes its gradient: the value of each constraint.
  double evaluate(const double* multipliers, double* gradient) noexcept;
  /// The diagonal of the negated Hessian, at the multipliers last evaluated.
  void curvature(double* diagonal) noexcept;

  /// Where each kind of multiplier starts. Those of message j end where message j + 1's start.
  std::vector<Index> simplex;
  Index loads = 0, powers = 0, harvesters = 0, hub = 0, size = 0;
  std::vector<Complex> beams, hub_beams;

 private:
  using Run = AntennaRun;
  struct Message {
    std::vector<Complex> gram, mix;  // S D^-1 S^H, and (1 / multipliers + gram)^-1
    std::vector<Complex> residual;   // target - S V
    std::vector<double> spread;      // D^-1, per head
    std::vector<Run> runs;           // of antennas that may send it
  };

  Index rows_hearing(Index j) const noexcept;
  Index place(Index receiver) const noexcept { return receiver + p_.message[receiver]; }
  Index fill_system(Index j) noexcept;
  double form_message(Index j, const double* multipliers, double* gradient) noexcept;
  double form_fronthaul(const double* multipliers, double* gradient) noexcept;
  double yield(const Message& message, Index rows, const Complex* heard) noexcept;
  void message_curvature(Index j, double* diagonal) noexcept;
  void fronthaul_curvature(double* diagonal) noexcept;

  const MulticastSubproblem& p_;
  const Index heads_, messages_, streams_, rows_, antennas_, links_, hub_antennas_;
  std::vector<Complex> adjoint_, head_grams_;  // S^H, and each head's part of S S^H
  std::vector<Message> parts_;
  std::vector<Complex> hub_adjoint_, hub_inverse_, hub_covariance_;
  std::vector<Complex> work_, other_, small_, system_;
  std::vector<double> root_;   // of each row's multiplier
  std::vector<Index> priced_;  // the rows where that is not zero
  Inverter inverter_;
};

}  // namespace cobeam
