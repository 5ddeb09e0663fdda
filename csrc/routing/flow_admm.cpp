#include "routing/flow_admm.hpp"

#include <array>

#include "kernels/projections.hpp"
#include "runtime/denormals.hpp"

namespace cobeam {
namespace {

using V = Vector<double, kWideBytes / 8>;
constexpr int kMeanSamples = 12;
constexpr Index kChunkEntries = 8192;  // of work that a thread claims at once

double distance(const std::vector<double>& a, const std::vector<double>& b) noexcept {
  double sum = 0;
  for (std::size_t i = 0; i < a.size(); ++i) sum += (a[i] - b[i]) * (a[i] - b[i]);
  return std::sqrt(sum);
}

}  // namespace

FlowAdmm::FlowAdmm(FlowGraph network, std::vector<double> capacity, std::optional<RadioBlock> block,
                   int threads)
    : graph(std::move(network)),
      radio(std::move(block)),
      flows(graph.links() * graph.commodities()),
      potentials(graph.nodes * graph.commodities()),
      prices(capacity.size()),
      width_(graph.commodities()),
      capacity_(std::move(capacity)),
      threads_(threads),
      ahead_(potentials.size()),
      carried_(radio ? radio->links() : 0),
      extrapolated_(carried_.size()),
      starting_(graph.nodes),
      ending_(graph.nodes) {
  for (Index m = 0; m < width_; ++m) {
    starting_.at(graph.source[m]).push_back(m);
    ending_.at(graph.destination.at(m)).push_back(m);
  }
  resume();
}

void FlowAdmm::resume() {
  old_flows_ = flows;
  old_potentials_ = ahead_ = potentials;
}

template <class Update>
void FlowAdmm::share_out(Index count, Update update) {
  const Index chunk = kChunkEntries / width_ + 1;
  std::atomic<Index> next{0};
  threads_.run([&](int) {
    for (Index first; (first = next.fetch_add(chunk)) < count;)
      for (Index i = first; i < std::min(first + chunk, count); ++i) update(i);
  });
}

void FlowAdmm::iterate(int count) {
  const FlushDenormals flush;
  for (int iteration = 0; iteration < count; ++iteration) {
    share_out(graph.links(), [&](Index l) {
      l < std::ssize(capacity_) ? update_link(l) : update_wireless_link(l);
    });
    double length = 0;
    for (Index m = 0; m < width_; ++m)
      length += ahead_[graph.destination[m] * width_ + m] - ahead_[graph.source[m] * width_ + m];
    rate = std::max(rate + (1 - length / static_cast<double>(width_)) / (2 * penalty), 0.0);
    share_out(graph.nodes, [&](Index v) { update_node(v); });
    if (radio) radio->step(extrapolated_, penalty);
  }
}

// On a linear program the iterates circle the optimum, and their mean is much nearer to it.
void FlowAdmm::iterate_to_mean(int count) {
  const std::array state{&flows, &potentials, &prices};
  std::array<std::vector<double>, state.size()> means;
  double mean_rate = 0;
  const int samples = std::min(count, kMeanSamples);
  for (int sample = 0; sample < samples; ++sample) {
    iterate((count + sample) / samples);
    mean_rate += rate / samples;
    for (std::size_t part = 0; part < state.size(); ++part) {
      means[part].resize(state[part]->size());
      for (std::size_t i = 0; i < means[part].size(); ++i)
        means[part][i] += (*state[part])[i] * (1.0 / samples);
    }
  }
  for (std::size_t part = 0; part < state.size(); ++part) state[part]->swap(means[part]);
  rate = mean_rate;
  ahead_ = potentials;
}

void FlowAdmm::update_link(Index l) noexcept {
  const double *from = &ahead_[graph.tail[l] * width_], *to = &ahead_[graph.head[l] * width_];
  const double step = 1 / (2 * penalty);
  double* f = &flows[l * width_];
  V sums{};
  Index m = 0;
  for (; m + kLanes<V> <= width_; m += kLanes<V>) {
    const V moved = at_least(load<V>(f + m) + step * (load<V>(to + m) - load<V>(from + m)), V{});
    store(f + m, moved);
    sums += moved;
  }
  double total = sum_lanes(sums);
  for (; m < width_; ++m) total += f[m] = std::max(f[m] + step * (to[m] - from[m]), 0.0);
  prices[l] = project_onto_capacity({f, f + width_}, total, capacity_[l]) / step;
}

/// A wireless link ends at a user, who passes nothing on.
void FlowAdmm::update_wireless_link(Index l) noexcept {
  const Index w = l - std::ssize(capacity_), tail = graph.tail[l], head = graph.head[l];
  const double step = 1 / ((2 + static_cast<double>(ending_[head].size())) * penalty);
  double total = 0;
  for (const Index m : ending_[head]) {
    const double gain = ahead_[head * width_ + m] - ahead_[tail * width_ + m] - radio->price[w];
    total += flows[l * width_ + m] = std::max(flows[l * width_ + m] + step * gain, 0.0);
  }
  extrapolated_[w] = 2 * total - std::exchange(carried_[w], total);
}

void FlowAdmm::update_node(Index v) noexcept {
  double* __restrict now = &ahead_[v * width_];
  std::fill_n(now, width_, 0.0);
  for (const Index l : graph.leaving[v])
    for (Index m = 0; m < width_; ++m) now[m] += flows[l * width_ + m];
  for (const Index l : graph.entering[v])
    for (Index m = 0; m < width_; ++m) now[m] -= flows[l * width_ + m];
  for (const Index m : starting_[v]) now[m] -= rate;
  for (const Index m : ending_[v]) now[m] += rate;
  const double copies = static_cast<double>(graph.leaving[v].size() + graph.entering[v].size() + 1);
  const double step = penalty / copies;
  double* __restrict potential = &potentials[v * width_];
  for (Index m = 0; m < width_; ++m) {
    potential[m] += step * now[m];
    now[m] = potential[m] + step * now[m];
  }
}

void FlowAdmm::adapt() {
  const double primal = distance(flows, old_flows_), dual = distance(potentials, old_potentials_);
  if (primal > 1e-9 && dual > 1e-9)
    penalty *= std::sqrt(std::clamp(dual / primal / penalty, 0.1, 10.0));
  old_flows_ = flows;
  old_potentials_ = potentials;
}

}  // namespace cobeam
