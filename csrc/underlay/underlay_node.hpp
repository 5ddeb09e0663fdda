// One station of the consensus method for underlay transmission; docs/underlay.md derives it.
// The leakage limit and the station's budget are 1.
#pragma once

#include <complex>
#include <memory>
#include <span>

#include "runtime/node.hpp"

namespace cobeam {

struct UnderlayStation {
  using Matrices = std::vector<std::complex<double>>;  // (users, antennas, antennas)
  Index users = 0, antennas = 0, stations = 0;
  Matrices gram;   // H^H H
  Matrices frame;  // F, in whose coordinates X, with Q = F^H X F, the proximal term is Euclidean
  std::vector<double> noise;       // per user
  std::vector<double> reach;       // per user: tr(F gram F^H)
  std::vector<double> step;        // per user; 0 if the station does not serve it
  std::vector<double> price_step;  // (users, users): of beam i's leakage to user j
  std::vector<double> entry_step;  // per user: of the multipliers of the sparsity penalty
  double power_step = 0, fronthaul_step = 0;
  double sparsity = 0, fronthaul = 0;  // nats; infinite for no limit
  std::vector<double> mixing;          // the weight of each peer
  Index rounds = 1;                    // of consensus in each iteration
  bool adaptive = true;                // whether stations pass on the leakage that they do not use
  bool any_fronthaul = false;          // whether any station has a limit
};

class UnderlayNode : public Node {
 public:
  using Node::Node;
  virtual std::span<const std::complex<double>> covariances() const noexcept = 0;
  /// The multipliers of the leakage limits, and those of the sparsity penalty.
  virtual std::span<const double> prices() const noexcept = 0;
  virtual std::span<const std::complex<double>> entry_prices() const noexcept = 0;
  virtual double power_price() const noexcept = 0;
};

std::unique_ptr<UnderlayNode> make_underlay_node(UnderlayStation station, std::vector<Index> peers);

}  // namespace cobeam
