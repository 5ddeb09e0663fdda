#include "scheduling/fair_selection.hpp"

#include "runtime/denormals.hpp"

namespace cobeam {
namespace {

// No priority counts for less than this share of the largest, so that no weight is 0 or infinite.
constexpr double kLeastPriority = 1e-30;

}  // namespace

FairSelection::FairSelection(Forecaster& forecaster, const LinkAdapter& links,
                             const ServingClasses& classes, double window)
    : forecaster_(forecaster),
      network_(forecaster.problem()),
      links_(links),
      shares_(network_.users, links.layers(), window),
      layers_(classes),
      chooser_(forecaster, links, classes),
      price_guide_(network_.transmitters()),
      weights_(network_.users),
      worth_(network_.users),
      newcomer_sinr_(classes.of_layer.size()),
      spent_(classes.of_layer.size()),
      gains_(classes.of_layer.size() * network_.transmitters()) {
  const std::vector<Index> per_class = classes.layers_per_class();
  for (const Index serving_class : classes.of_user)
    is_servable_.push_back(per_class[serving_class] > 0);
}

void FairSelection::forget(User user) {
  shares_.forget(user);
  layers_.vacate(user);
  chooser_.forget(user);
}

void FairSelection::restart() {
  layers_.restart();
  price_guide_.restart();
}

void FairSelection::weigh_users(const Demand& demand) noexcept {
  const double largest = demand.weights ? std::ranges::max(*demand.weights) : 1;
  for (const User k : weights_.indices()) {
    const double priority = demand.weights ? (*demand.weights)[k] : 1;
    const bool waits =
        is_servable_[k] && priority > 0 && demand.queue(k) > 0 && forecaster_.age(k, demand.slot);
    weights_[k] = waits ? std::max(priority / largest, kLeastPriority) : 0;
  }
  shares_.admit([&](User k) { return weights_[k] > 0; });
  for (const User k : weights_.indices())
    if (weights_[k] > 0) weights_[k] = shares_.weight(k, weights_[k]);
}

/// Whether there is nothing to choose: the layers are held, and none is free for anybody else.
bool FairSelection::keeps_everybody() const noexcept {
  if (!layers_.is_held()) return false;
  Index holders = 0, others = 0;
  for (const User k : weights_.indices()) {
    if (layers_.has_layer(k) && weights_[k] == 0) return false;
    (layers_.has_layer(k) ? holders : others) += weights_[k] > 0;
  }
  return holders == links_.layers() || others == 0;
}

const Assignment& FairSelection::choose(const Demand& demand) {
  const FlushDenormals flush;
  weigh_users(demand);
  has_chosen_ = !keeps_everybody();
  if (has_chosen_)
    layers_.assign(chooser_.choose(demand.slot, weights_, layers_.is_held() ? &layers_ : nullptr));
  layers_.weigh(weights_);
  return layers_.assignment();
}

Handover FairSelection::hand_over(std::int64_t slot, Forecast& forecast) {
  const Assignment& now = layers_.assignment();
  const Index transmitters = network_.transmitters();
  chooser_.forecast(slot, now.users, forecast);
  for (const Layer layer : now.users.indices()) {
    const User k = now.users[layer];
    newcomer_sinr_[layer] = spent_[layer] = 0;
    if (k == kNobody) continue;
    const double sinr = chooser_.expected_sinr(k);
    if (now.covered[layer] == 0) newcomer_sinr_[layer] = sinr;
    // At a stationary point a user spends its weight times this share.
    spent_[layer] = weights_[k] * sinr / (1 + sinr);
    for (Index b = 0; b < transmitters; ++b)
      gains_[number(layer) * transmitters + b] =
          network_.serves(b, number(k)) * network_.budget[b] *
          static_cast<double>(network_.antennas(b)) * chooser_.link_power(k)[b];
  }
  return {newcomer_sinr_, price_guide_.move(gains_, spent_)};
}

void FairSelection::learn(double renewed, std::span<const Link> links,
                          std::span<const Block> blocks) noexcept {
  layers_.note_renewal(renewed);
  const Assignment& now = layers_.assignment();
  for (const Link& link : links)
    if (has_chosen_ && now.covered[link.layer] == 1 && !std::isnan(link.sinr_db))
      chooser_.note_sinr(link.user, link.sinr_db);
  // A layer that brings nothing is counted too, or its user would take one in every slot.
  for (const User k : now.users)
    if (k != kNobody) worth_[k] = links_.table().front().efficiency();
  for (const Block& block : blocks) worth_[block.user] = chooser_.worth(block.sinr_db);
  for (const User k : weights_.indices()) {
    const double rate = std::exchange(worth_[k], 0);
    if (weights_[k] > 0 && chooser_.is_covered(k))
      shares_.count(k, rate);
    else
      shares_.count_idle(k);
  }
}

}  // namespace cobeam
