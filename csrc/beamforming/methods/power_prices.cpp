#include "beamforming/methods/power_prices.hpp"

#include <algorithm>

namespace cobeam {
namespace {

/// With e as the logarithm of a load, the logarithm of its price moves by
///   pace * e + damping * (e - the last e).
/// The pace is at least `base`, and is multiplied by `growth` while e keeps its sign.
struct Gains {
  double base, growth, damping;
};
// Where rate is logarithmic in power, a load follows its price at once. Where it is linear, a price
// sets how fast the load changes, so the two would swing against each other without damping.
constexpr Gains kLogarithmic{0.6, 1.3, 0}, kLinear{0.15, 1.1, 0.25};
constexpr double kMaxPace = 8, kLargestLoadError = 100;
// Floors under a power price, relative to the highest in its group and in the network.
constexpr double kGroupFloor = 1e-4, kNetworkFloor = 1e-6;
// How fast the servers' steady prices are drawn back to a sum of 1.
constexpr double kUnitPull = 0.1;
constexpr double kLeastTotal = 1e-150;

Gains gains_at(double linearity) noexcept {
  const double share = std::sqrt(linearity);
  return {std::lerp(kLogarithmic.base, kLinear.base, share),
          std::lerp(kLogarithmic.growth, kLinear.growth, share),
          std::lerp(kLogarithmic.damping, kLinear.damping, share)};
}

}  // namespace

PowerPrices::PowerPrices(const std::vector<Group>& groups, Index transmitters)
    : groups_(groups), price_(transmitters), pace_(transmitters), last_error_(transmitters) {}

void PowerPrices::assign(const std::vector<double>& prices) noexcept {
  price_ = prices;
  std::fill(pace_.begin(), pace_.end(), 0.0);
  std::fill(last_error_.begin(), last_error_.end(), 0.0);
}

void PowerPrices::open(const std::vector<double>& prices) noexcept {
  assign(prices);
  unit_ = prices.front() * static_cast<double>(groups_.size()) / (alone() ? 1 : outside_);
}

double PowerPrices::sum() const noexcept {
  double sum = 0;
  for (const Group& group : groups_)
    for (const Index b : group.transmitters) sum += price_[b];
  return sum;
}

double PowerPrices::adjust(std::span<const double> load, double level, double renewed,
                           double linearity) noexcept {
  const double before = sum();
  double gap = 0, overload = 0;
  const Gains coherent = gains_at(linearity);
  for (const Group& group : groups_) {
    // A group of one is scaled to its budget in every iteration, which is damping enough.
    const Gains gains = group.transmitters.size() > 1 ? coherent : kLogarithmic;
    for (const Index b : group.transmitters) {
      const double used = load[b] * level;
      gap += price_[b] * std::abs(used - 1);
      overload = std::max(overload, used - 1);
      const double error = std::log(std::clamp(used, 1 / kLargestLoadError, kLargestLoadError));
      const double last = std::exchange(last_error_[b], error);
      const double pace = error * last > 0 ? pace_[b] * gains.growth : pace_[b] / 2;
      pace_[b] = std::clamp(pace, gains.base, kMaxPace);
      // Subbands that were not renewed answer a new price late, so it must move more slowly.
      const double move = (renewed < 1 ? gains.base : pace_[b]) * error +
                          (last == 0 ? 0 : gains.damping * (error - last));
      const double limit = std::max(1.0, gains.base * std::abs(error));
      price_[b] *= std::exp(renewed * std::clamp(move, -limit, limit));
    }
  }
  apply_floors();
  return std::max(overload, before > 0 ? gap / before : 0);
}

void PowerPrices::multiply(std::span<const double> factors) noexcept {
  for (std::size_t b = 0; b < price_.size(); ++b) price_[b] *= factors[b];
  apply_floors();
}

void PowerPrices::apply_floors() noexcept {
  double highest = outside_ * unit_;
  for (const Group& group : groups_)
    for (const Index b : group.transmitters) highest = std::max(highest, price_[b]);
  for (const Group& group : groups_) {
    double floor = kNetworkFloor * highest;
    for (const Index b : group.transmitters) floor = std::max(floor, kGroupFloor * price_[b]);
    for (const Index b : group.transmitters) price_[b] = std::max(price_[b], floor);
  }
}

bool PowerPrices::scale_to(double total) noexcept {
  const double own = sum();
  if (!(total > kLeastTotal && own > 0)) return false;
  const double all = own / unit_ + outside_, factor = total / (all * unit_);
  for (double& price : price_) price *= factor;
  unit_ *= factor * (alone() ? all : std::pow(all, kUnitPull));
  return true;
}

}  // namespace cobeam
