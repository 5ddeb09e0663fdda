// Least power under SINR targets, by ADMM with one node per cell; docs/activation.md derives it.
#pragma once

#include <memory>
#include <span>

#include "model/problem.hpp"
#include "runtime/node.hpp"

namespace cobeam {

struct PowerGoal {
  std::vector<double> targets;  // per user; 0 for none
  double power_cost = 1;        // per watt
  double tolerance = 1e-3;      // on the gap to the dual bound
};

/// Every node of a network comes to the same findings.
struct PowerFindings {
  enum Verdict { kOpen, kOptimal, kInfeasible } verdict = kOpen;
  double lower_bound = 0;
  std::vector<double> history;  // the least feasible cost after each iteration, or infinity
  std::vector<double> strain;   // per user: its part in the dual bound
};

class PowerNode : public Node {
 public:
  using Node::Node;
  virtual const PowerFindings& findings() const noexcept = 0;
  /// This cell's (subbands, antennas, users) part of the best feasible precoder, or zeros.
  virtual std::span<const std::complex<double>> precoder() const noexcept = 0;
};

/// `cell` holds the node's own transmitters and all users, of whom it alone serves its own.
/// `amplitude_cost` is what each transmitter pays per unit of its beams' norm.
std::unique_ptr<PowerNode> make_power_node(const Problem& cell, Channel h, const PowerGoal& goal,
                                           std::vector<double> amplitude_cost, Index number,
                                           Index nodes);

}  // namespace cobeam
