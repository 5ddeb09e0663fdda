#include "beamforming/methods/power_allocation.hpp"

#include <algorithm>
#include <numeric>

#include "kernels/rates.hpp"
#include "kernels/water_filling.hpp"

namespace cobeam {
namespace {

// Under a power price, relative to the highest: a budget that is slack for a while can bind again.
constexpr double kPriceFloor = 1e-9;
// A step changes no power by more than this factor.
constexpr double kLargestStep = 4;

double dot(const double* a, const double* b, Index count) noexcept {
  using V = Vector<double, kWideBytes / 8>;
  V sum{};
  Index i = 0;
  for (; i + kLanes<V> <= count; i += kLanes<V>) sum += load<V>(a + i) * load<V>(b + i);
  return std::inner_product(a + i, a + count, b + i, sum_lanes(sum));
}

void add_multiple(double* __restrict y, double factor, const double* x, Index count) noexcept {
  for (Index i = 0; i < count; ++i) y[i] += factor * x[i];
}

}  // namespace

PowerAllocation::PowerAllocation(Index subbands, Index beams, Index transmitters, double headroom)
    : weights(beams),
      subbands_(subbands),
      beams_(beams),
      transmitters_(transmitters),
      headroom_(headroom),
      gains_(subbands * beams * beams),
      loads_(subbands * transmitters * beams),
      own_gain_(subbands * beams),
      power_(own_gain_.size()),
      interference_(own_gain_.size()),
      sinr_(own_gain_.size()),
      best_power_(own_gain_.size()),
      best_sinr_(own_gain_.size()),
      cost_(beams),
      power_price_(transmitters),
      load_(transmitters) {}

void PowerAllocation::clear() noexcept {
  std::fill(gains_.begin(), gains_.end(), 0.0);
  std::fill(loads_.begin(), loads_.end(), 0.0);
}

void PowerAllocation::start() noexcept {
  for (Index cell = 0; cell < subbands_ * beams_; ++cell)
    own_gain_[cell] = std::exchange(gains_[cell * beams_ + cell % beams_], 0);
  std::fill(power_.begin(), power_.end(), 1.0);
  std::fill(power_price_.begin(), power_price_.end(), 1.0);
  best_ = -1;
  receive();
  keep_if_best();
}

void PowerAllocation::add_up_loads(std::span<const double> power,
                                   std::span<double> load) const noexcept {
  std::fill(load.begin(), load.end(), 0.0);
  for (Index f = 0; f < subbands_; ++f)
    for (Index b = 0; b < transmitters_; ++b)
      load[b] += dot(&loads_[(f * transmitters_ + b) * beams_], &power[f * beams_], beams_);
}

void PowerAllocation::receive() noexcept {
  add_up_loads(power_, load_);
  for (Index f = 0, cell = 0; f < subbands_; ++f)
    for (Index k = 0; k < beams_; ++k, ++cell)
      interference_[cell] = dot(gains(f, k), &power_[f * beams_], beams_);
}

/// Scores the present powers, scaled to the tightest budget.
void PowerAllocation::keep_if_best() noexcept {
  const double highest = *std::max_element(load_.begin(), load_.end());
  const double scale = highest > 0 ? headroom_ / highest : 0;
  for (Index i = 0; i < subbands_ * beams_; ++i)
    sinr_[i] = scale * power_[i] * own_gain_[i] / (1 + scale * interference_[i]);
  double objective = 0;
  for (Index k = 0; k < beams_; ++k)
    objective += weights[k] * mean_rate(subbands_, [&](Index f) { return sinr_[f * beams_ + k]; });
  if (!(objective > best_)) return;
  best_ = objective;
  best_sinr_ = sinr_;
  for (Index i = 0; i < subbands_ * beams_; ++i) best_power_[i] = scale * power_[i];
}

double PowerAllocation::step() noexcept {
  // At a stationary point the power prices add up to the interference prices.
  double total = 0;
  for (Index f = 0, cell = 0; f < subbands_; ++f)
    for (Index k = 0; k < beams_; ++k, ++cell)
      total +=
          interference_price(weights[k], power_[cell] * own_gain_[cell], 1 + interference_[cell]);
  if (!(total > 0)) return 0;
  double highest = 0, sum = 0;
  for (Index b = 0; b < transmitters_; ++b)
    highest = std::max(highest, power_price_[b] *= load_[b]);
  for (double& price : power_price_) sum += price = std::max(price, kPriceFloor * highest);
  for (double& price : power_price_) price *= total / sum;

  double misplaced = 0, spent = 0;
  for (Index f = 0; f < subbands_; ++f) {
    double* power = &power_[f * beams_];
    const double *gain = &own_gain_[f * beams_], *interference = &interference_[f * beams_];
    std::fill(cost_.begin(), cost_.end(), 0.0);
    for (Index b = 0; b < transmitters_; ++b)
      add_multiple(cost_.data(), power_price_[b], loads(f, b), beams_);
    for (Index k = 0; k < beams_; ++k)
      add_multiple(cost_.data(),
                   interference_price(weights[k], power[k] * gain[k], 1 + interference[k]),
                   gains(f, k), beams_);
    for (Index k = 0; k < beams_; ++k) {
      if (!(cost_[k] > 0)) continue;
      const double worth = weights[k] * gain[k] / (1 + interference[k] + power[k] * gain[k]);
      misplaced += power[k] * std::abs(worth - cost_[k]);
      spent += power[k] * cost_[k];
      power[k] *= std::clamp(worth / cost_[k], 1 / kLargestStep, kLargestStep);
    }
  }
  receive();
  keep_if_best();
  return spent > 0 ? misplaced / spent : 0;
}

}  // namespace cobeam
