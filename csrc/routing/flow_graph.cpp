#include "routing/flow_graph.hpp"

#include <algorithm>
#include <limits>
#include <numeric>
#include <queue>

namespace cobeam {
namespace {

constexpr int kBalanceSteps = 60;

/// Shortest paths from each source, found when first asked for.
class Trees {
 public:
  struct Tree {
    std::vector<double> distance;
    std::vector<Index> via;  // the last link on the way to each node
  };

  Trees(const FlowGraph& graph, std::span<const double> length, std::span<const double> capacity)
      : graph_(graph), length_(length), capacity_(capacity) {}

  const Tree& from(Index root) {
    if (std::exchange(root_, root) == root) return tree_;
    tree_.distance.assign(graph_.nodes, kInfinity);
    tree_.via.assign(graph_.nodes, -1);
    std::priority_queue<std::pair<double, Index>> open;
    open.emplace(tree_.distance[root] = 0, root);
    for (; !open.empty();) {
      const auto [nearness, node] = open.top();
      open.pop();
      if (-nearness > tree_.distance[node]) continue;
      for (const Index l : graph_.leaving[node]) {
        const double through = length_[l] - nearness;
        if (!(capacity_[l] > 0 && through < tree_.distance[graph_.head[l]])) continue;
        tree_.distance[graph_.head[l]] = through;
        tree_.via[graph_.head[l]] = l;
        open.emplace(-through, graph_.head[l]);
      }
    }
    return tree_;
  }

 private:
  const FlowGraph& graph_;
  const std::span<const double> length_, capacity_;
  Index root_ = -1;
  Tree tree_;
};

void add_path(Routes& routes, Index commodity, std::span<const Index> links, double amount) {
  routes.commodity.push_back(commodity);
  routes.share.push_back(amount);
  routes.links.insert(routes.links.end(), links.begin(), links.end());
  routes.first.push_back(std::ssize(routes.links));
}

/// Follows the largest flow out of each node, cancelling cycles and backing out of dead ends.
void peel_paths(const FlowGraph& graph, Index m, std::vector<double>& flow, Routes& routes) {
  double total = 0;
  for (const Index l : graph.leaving[graph.source[m]]) total += flow[l];
  const double dust = 1e-9 * total;
  std::vector<Index> path, depth(graph.nodes, -1);  // of each node on the path
  const auto remove_least = [&](Index from) {
    double least = kInfinity;
    for (Index i = from; i < std::ssize(path); ++i) least = std::min(least, flow[path[i]]);
    for (Index i = from; i < std::ssize(path); ++i) flow[path[i]] -= least;
    return least;
  };
  const auto retreat = [&](Index length) {
    for (; std::ssize(path) > length; path.pop_back())
      if (depth[graph.head[path.back()]] == std::ssize(path)) depth[graph.head[path.back()]] = -1;
  };
  depth[graph.source[m]] = 0;
  for (;;) {
    const Index node = path.empty() ? graph.source[m] : graph.head[path.back()];
    Index next = -1;
    for (const Index l : graph.leaving[node])
      if (flow[l] > (next < 0 ? dust : flow[next])) next = l;
    if (next < 0) {
      if (path.empty()) return;
      flow[path.back()] = 0;
      retreat(std::ssize(path) - 1);
      continue;
    }
    path.push_back(next);
    const Index head = graph.head[next];
    if (head == graph.destination[m]) {
      add_path(routes, m, path, remove_least(0));
      retreat(0);
    } else if (depth[head] >= 0) {
      remove_least(depth[head]);
      retreat(depth[head]);
    } else {
      depth[head] = std::ssize(path);
    }
  }
}

/// Makes each commodity's shares add up to 1, and returns the highest load per unit of capacity.
double find_loads(Routes& routes, std::span<const double> capacity, std::vector<double>& load) {
  std::vector<double> total(routes.commodity.back() + 1);
  for (std::size_t p = 0; p < routes.share.size(); ++p)
    total[routes.commodity[p]] += routes.share[p];
  load.assign(capacity.size(), 0);
  for (std::size_t p = 0; p < routes.share.size(); ++p) {
    routes.share[p] /= total[routes.commodity[p]];
    for (Index i = routes.first[p]; i < routes.first[p + 1]; ++i)
      load[routes.links[i]] += routes.share[p];
  }
  for (std::size_t l = 0; l < load.size(); ++l)
    if (load[l] > 0) load[l] /= capacity[l];
  return *std::max_element(load.begin(), load.end());
}

/// Moves shares away from the fullest links, under prices that grow ever steeper in the load.
void shift_shares(Routes& routes, std::span<const double> capacity, std::vector<double>& load,
                  double highest, double steepness) {
  for (std::size_t l = 0; l < load.size(); ++l)
    if (load[l] > 0) load[l] = std::exp(steepness * (load[l] / highest - 1)) / capacity[l];
  std::vector<double> cost(routes.share.size()), mean(routes.commodity.back() + 1);
  for (std::size_t p = 0; p < cost.size(); ++p) {
    for (Index i = routes.first[p]; i < routes.first[p + 1]; ++i) cost[p] += load[routes.links[i]];
    mean[routes.commodity[p]] += routes.share[p] * cost[p];
  }
  for (std::size_t p = 0; p < cost.size(); ++p) {
    const double usual = mean[routes.commodity[p]];
    routes.share[p] *= 1 + 2 / steepness * (usual - cost[p]) / (usual + cost[p] + 1e-300);
  }
}

}  // namespace

FlowGraph::FlowGraph(Index nodes, std::vector<Index> tails, std::vector<Index> heads,
                     std::vector<Index> sources, std::vector<Index> destinations)
    : nodes(nodes),
      tail(std::move(tails)),
      head(std::move(heads)),
      source(std::move(sources)),
      destination(std::move(destinations)),
      leaving(nodes),
      entering(nodes) {
  for (Index l = 0; l < links(); ++l) {
    leaving.at(tail[l]).push_back(l);
    entering.at(head.at(l)).push_back(l);
  }
}

std::vector<double> FlowGraph::distances(std::span<const double> length,
                                         std::span<const double> capacity) const {
  std::vector<Index> order(commodities());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Index a, Index b) { return source[a] < source[b]; });
  Trees trees(*this, length, capacity);
  std::vector<double> result(commodities());
  for (const Index m : order) result[m] = trees.from(source[m]).distance[destination[m]];
  return result;
}

Routes FlowGraph::route(std::span<const double> flows, std::span<const double> capacity,
                        bool balance) const {
  Routes routes;
  std::vector<double> column(links()), length(links());
  for (Index l = 0; l < links(); ++l) length[l] = 1 / capacity[l];
  Trees trees(*this, length, capacity);
  for (Index m = 0; m < commodities(); ++m) {
    for (Index l = 0; l < links() && !flows.empty(); ++l) {
      const double flow = flows[l * commodities() + m];
      column[l] = flow > 0 ? std::min(flow, capacity[l]) : 0;
    }
    peel_paths(*this, m, column, routes);
    if (!routes.commodity.empty() && routes.commodity.back() == m) continue;
    const std::vector<Index>& via = trees.from(source[m]).via;
    if (via[destination[m]] < 0) return {};
    std::vector<Index> path;
    for (Index node = destination[m]; node != source[m]; node = tail[via[node]])
      path.insert(path.begin(), via[node]);
    add_path(routes, m, path, 1);
  }

  std::vector<double> load, best;
  for (int step = 0; step <= (balance ? kBalanceSteps : 0); ++step) {
    const double highest = find_loads(routes, capacity, load);
    if (const double rate = (1 - 1e-12) / highest; rate > routes.rate)
      routes.rate = rate, best = routes.share;
    shift_shares(routes, capacity, load, highest, 30 * std::pow(1.05, step));
  }
  if (best.empty()) return {};
  routes.share = best;
  return routes;
}

}  // namespace cobeam
