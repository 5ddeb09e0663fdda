// Max-min flow by ADMM with a copy of each flow at both ends of its link.
//
// Projecting a node's copies onto conservation moves them all by one amount per commodity, so the
// copies and their multipliers reduce to one potential per node and commodity. Rows hold the
// commodities, which is what the loops run along. Rates should be near 1.
#pragma once

#include <optional>

#include "routing/flow_graph.hpp"
#include "routing/radio_block.hpp"
#include "runtime/thread_pool.hpp"

namespace cobeam {

class FlowAdmm {
 public:
  /// The graph's last links are those of `radio`, and the others have a capacity each.
  FlowAdmm(FlowGraph graph, std::vector<double> capacity, std::optional<RadioBlock> radio,
           int threads);

  void iterate(int count);
  /// Iterates, and then restarts from the mean of those iterates.
  void iterate_to_mean(int count);
  /// Moves the penalty towards the ratio of how far potentials and flows went since the last call.
  void adapt();
  /// Call after `flows` or `potentials` have been set from outside.
  void resume();

  const FlowGraph graph;
  std::optional<RadioBlock> radio;
  std::vector<double> flows;       // (links, commodities)
  std::vector<double> potentials;  // (nodes, commodities)
  std::vector<double> prices;      // of each wired link's capacity
  double rate = 0, penalty = 1;

 private:
  template <class Update>
  void share_out(Index count, Update update);
  void update_link(Index l) noexcept;
  void update_wireless_link(Index l) noexcept;
  void update_node(Index v) noexcept;

  const Index width_;
  const std::vector<double> capacity_;
  ThreadPool threads_;
  std::vector<double> ahead_;                          // the potentials, extrapolated
  std::vector<double> carried_, extrapolated_;         // by each wireless link
  std::vector<std::vector<Index>> starting_, ending_;  // commodities, per node
  std::vector<double> old_flows_, old_potentials_;
};

}  // namespace cobeam
