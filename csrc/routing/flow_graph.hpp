// A directed network with commodities, and exactly feasible routes through it.
#pragma once

#include <span>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

/// Paths that carry the same rate for every commodity, within the capacities.
struct Routes {
  double rate = 0;
  std::vector<Index> commodity;  // of each path, in rising order
  std::vector<double> share;     // of each path in its commodity
  std::vector<Index> first{0};   // of each path in `links`, and one past the end
  std::vector<Index> links;
};

struct FlowGraph {
  FlowGraph(Index nodes, std::vector<Index> tails, std::vector<Index> heads,
            std::vector<Index> sources, std::vector<Index> destinations);

  Index links() const noexcept { return std::ssize(tail); }
  Index commodities() const noexcept { return std::ssize(source); }

  /// Each commodity's distance. Links without capacity are left out.
  std::vector<double> distances(std::span<const double> length,
                                std::span<const double> capacity) const;

  /// Splits (links, commodities) flows, which need not be conserved, into paths; balances the
  /// paths' shares; and finds the rate at which the first link fills. A commodity without a path in
  /// `flows` gets a short and wide one.
  Routes route(std::span<const double> flows, std::span<const double> capacity, bool balance) const;

  const Index nodes;
  const std::vector<Index> tail, head, source, destination;
  std::vector<std::vector<Index>> leaving, entering;  // links, per node
};

}  // namespace cobeam
