// One convex subproblem of multicast with wireless fronthaul, solved in the dual by projected
// gradient; docs/swipt.md states it. Noise and every budget are 1, and rates are in nats.
#pragma once

#include <complex>
#include <functional>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

/// Concave bounds on rates: constant - ||target - rows * own beams||^2 - ||rows * other beams||^2.
struct Minorants {
  Index count = 0, streams = 0, antennas = 0;
  std::vector<std::complex<double>> rows;    // (count, streams, antennas)
  std::vector<std::complex<double>> target;  // (count, streams, streams)
  std::vector<double> constant;
};

struct MulticastSubproblem {
  using Matrix = std::vector<std::complex<double>>;
  Minorants access;            // in order of message; only message 0's receivers hear message 0
  Minorants fronthaul;         // one per head
  std::vector<Index> message;  // of each receiver on the access link
  std::vector<Index> head;     // of each antenna
  std::vector<double> weights;
  // (heads, messages): a head's load is the sum of share * rate + slope * ||its beam||^2.
  // An infinite slope keeps the beam at zero.
  std::vector<double> share, slope;
  Matrix energy;               // (harvesters, messages, antennas, streams)
  std::vector<double> demand;  // that re <energy, beams> must reach
  // The centre of the proximal terms, and their weights.
  Matrix beams;      // (messages, antennas, streams)
  Matrix hub_beams;  // (hub antennas, heads, streams)
  std::vector<double> rates;
  double beam_cost = 1, rate_cost = 1;
};

struct DualSettings {
  bool accelerate = true;
  double tolerance = 1e-3;
  int max_iterations = 1000;
};

struct DualResult {
  MulticastSubproblem::Matrix beams, hub_beams;
  /// For each message its receivers and then its fronthaul rate; each head's load; each head's
  /// power; each harvester; the hub's power.
  std::vector<double> multipliers;
  std::vector<double> history;  // a bound on the subproblem's objective, after each iteration
};

DualResult solve_dual(const MulticastSubproblem& problem, std::vector<double> multipliers,
                      const DualSettings& settings, const std::function<bool()>& stop);

}  // namespace cobeam
