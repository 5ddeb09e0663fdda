#include "activation/selection.hpp"

#include "beamforming/methods/block_ascent.hpp"
#include "beamforming/methods/methods.hpp"

namespace cobeam {
namespace {

constexpr int kMaxReweightings = 100, kIterationsPerWeight = 15, kLeastRounds = 4;
constexpr double kFloor = 0.05;    // under an amplitude, in a reweighting
constexpr double kSettled = 0.02;  // the movement at which reweighting ends
// To reach a count, the penalty starts at this fraction of a station's mean rate and then grows.
constexpr double kFirstPenalty = 0.1, kGrowth = 1.12;
constexpr Index kDoubtful = 4;  // stations on each side of a count that are tried in earnest

using Mask = std::vector<std::uint8_t>;
using Stop = std::function<bool()>;

/// What a station did when it last transmitted.
struct Standing {
  int round = -1;
  double amplitude = 0;
  auto operator<=>(const Standing&) const = default;
};

/// Block ascent under penalties that are reweighted by the stations' amplitudes.
class Thinning {
 public:
  Thinning(const Problem& problem, const Slot& slot, double clustering, const Stop& stop)
      : serving(problem.serving),
        problem_(problem),
        slot_(slot),
        stop_(stop),
        nats_(static_cast<double>(problem.subbands) * std::numbers::ln2),
        ascent_(problem, 1),
        standing_(problem.transmitters()) {
    const auto opening = make_pricing(problem, {.double_precision = true});
    converge(*opening, slot, stop);
    ascent_.read(slot);
    ascent_.adopt(*opening);
    ascent_.link_penalty = clustering * nats_;
    rate = ascent_.score(slot.weights);
    take_stock();
  }

  /// False once it is time to stop.
  bool reweight(double penalty) {
    if (round == kMaxReweightings || stop_()) return false;
    for (Index b = 0; b < problem_.transmitters(); ++b) {
      const double weight = round == 0 ? 1 : (1 + kFloor) / (standing_[b].amplitude + kFloor);
      ascent_.station_penalty[b] =
          is_on(b) ? penalty * nats_ * weight : std::numeric_limits<double>::infinity();
    }
    for (int i = 0; i < kIterationsPerWeight && !stop_(); ++i) {
      ascent_.ascend(slot_.weights, {}, 0);
      ascent_.score(slot_.weights);
    }
    ++round;
    take_stock();
    return true;
  }

  /// Each station that still transmits keeps only the links that it uses.
  void note_links() {
    for (Index b = 0; b < problem_.transmitters() && ascent_.link_penalty > 0; ++b)
      for (Index k = 0; k < problem_.users && is_on(b); ++k)
        serving[k * problem_.transmitters() + b] = ascent_.link_norm(b, k) > 0;
  }

  /// The stations that ever transmitted; first those that held out longest.
  std::vector<Index> ranking() const {
    std::vector<Index> order;
    for (Index b = 0; b < problem_.transmitters(); ++b)
      if (standing_[b].round >= 0) order.push_back(b);
    std::stable_sort(order.begin(), order.end(),
                     [&](Index a, Index b) { return standing_[a] > standing_[b]; });
    return order;
  }

  Mask serving;
  double rate = 0;      // with all stations
  double movement = 0;  // the largest relative change of an amplitude in the last round
  Index active = 0;
  int round = 0;

 private:
  bool is_on(Index b) const noexcept { return standing_[b].round == round; }

  void take_stock() noexcept {
    active = 0;
    movement = 0;
    for (Index b = 0; b < problem_.transmitters(); ++b) {
      if (!(ascent_.answer().power[b] > 0)) continue;
      const double amplitude = std::sqrt(ascent_.answer().power[b] / problem_.budget[b]);
      movement = std::max(movement, std::abs(standing_[b].amplitude / amplitude - 1));
      standing_[b] = {round, amplitude};
      ++active;
    }
  }

  const Problem& problem_;
  const Slot& slot_;
  const Stop& stop_;
  const double nats_;  // over all subbands, per bit/s/Hz
  BlockAscent ascent_;
  std::vector<Standing> standing_;
};

Mask restricted(const Mask& serving, Index stations, std::span<const Index> kept) {
  Mask result(serving.size());
  for (const Index b : kept)
    for (Index i = b; i < std::ssize(serving); i += stations) result[i] = serving[i];
  return result;
}

/// At high SNR block ascent is too slow to rank well. So the stations near the count are dropped
/// one at a time instead, each time the one that `pricing` misses least.
Mask best_near(Problem problem, const Slot& slot, std::vector<Index> order, Index count,
               const Stop& stop) {
  const Mask links = problem.serving;
  const auto rate_of = [&](std::span<const Index> kept) {
    problem.serving = restricted(links, problem.transmitters(), kept);
    return converge(*make_pricing(problem, {}), slot, stop);
  };
  const Mask ranked = restricted(links, problem.transmitters(), std::span(order).first(count));
  const double ranked_rate = rate_of(std::span(order).first(count));
  order.resize(std::min(std::ssize(order), count + kDoubtful));
  double best = 0;
  while (std::ssize(order) > count) {
    std::vector<Index> chosen;
    for (Index place = std::max<Index>(count - kDoubtful, 0); place < std::ssize(order); ++place) {
      if (stop()) return ranked;
      std::vector<Index> others = order;
      others.erase(others.begin() + place);
      if (const double rate = rate_of(others); chosen.empty() || rate >= best)
        best = rate, chosen = others;
    }
    order = chosen;
  }
  return best > ranked_rate ? restricted(links, problem.transmitters(), order) : ranked;
}

}  // namespace

double converge(Method& method, const Slot& slot, const std::function<bool()>& stop) {
  double before = 0;
  for (int i = 0; i < 40 && (i == 0 || !stop()); ++i) {
    const Iteration iteration = method.iterate(slot, i == 0, {});
    if (iteration.outcome != Outcome::kComplete ||
        std::abs(iteration.objective - before) <= 1e-4 * before)
      break;
    before = iteration.objective;
  }
  return method.answer().objective;
}

Mask select_stations(const Problem& problem, const Slot& slot, const Sparsity& sparsity,
                     const Stop& stop) {
  Thinning thinning(problem, slot, sparsity.clustering, stop);
  const Index count = sparsity.stations, stations = problem.transmitters();
  if (count == 0) {
    while ((sparsity.penalty > 0 || sparsity.clustering > 0) &&
           (thinning.round < kLeastRounds || thinning.movement > kSettled) &&
           thinning.active >= sparsity.stop_below && thinning.reweight(sparsity.penalty))
      thinning.note_links();
    const std::vector<Index> order = thinning.ranking();
    return restricted(thinning.serving, stations, std::span(order).first(thinning.active));
  }

  const bool enough = thinning.active <= count;
  double penalty = kFirstPenalty * thinning.rate / static_cast<double>(stations);
  while (thinning.active > count && thinning.reweight(penalty *= kGrowth)) thinning.note_links();
  while (sparsity.clustering > 0 && thinning.round < kLeastRounds && thinning.reweight(0))
    thinning.note_links();
  if (enough) return restricted(thinning.serving, stations, thinning.ranking());
  while (thinning.active > std::max<Index>(count - kDoubtful, 1) &&
         thinning.reweight(penalty *= kGrowth));
  Problem clustered = problem;
  clustered.serving = thinning.serving;
  return best_near(std::move(clustered), slot, thinning.ranking(), count, stop);
}

}  // namespace cobeam
