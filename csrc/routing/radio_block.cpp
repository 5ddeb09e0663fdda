#include "routing/radio_block.hpp"

#include "kernels/bisection.hpp"

namespace cobeam {

RadioBlock::RadioBlock(Radio radio, std::vector<double> start)
    : amplitude(std::move(start)), price(amplitude.size()), radio_(std::move(radio)) {
  for (auto* values : {&constant_, &slope_, &curvature_, &inertia_, &price_step_, &last_bound_,
                       &energy_, &shifted_})
    values->resize(amplitude.size());
  linearise_rates();
}

double RadioBlock::own_gain(Index l) const noexcept {
  return radio_.gain[cell(l) * radio_.stations + radio_.station[l]];
}

template <class Power>
void RadioBlock::spread(Power power) {
  exposed_.assign(radio_.subchannels * radio_.stations, 0);
  heard_.assign(radio_.subchannels * radio_.users, 0);
  for (Index l = 0; l < links(); ++l)
    exposed_[radio_.subchannel[l] * radio_.stations + radio_.station[l]] += power(l);
  for (Index row = 0; row < std::ssize(heard_); ++row) {
    const double* sent = &exposed_[row / radio_.users * radio_.stations];
    double sum = 0;
    for (Index b = 0; b < radio_.stations; ++b)
      sum += radio_.gain[row * radio_.stations + b] * sent[b];
    heard_[row] = sum;
  }
}

template <class Weight>
void RadioBlock::gather(Weight weight) {
  exposed_.assign(radio_.subchannels * radio_.stations, 0);
  heard_.assign(radio_.subchannels * radio_.users, 0);
  for (Index l = 0; l < links(); ++l) heard_[cell(l)] += weight(l);
  for (Index row = 0; row < std::ssize(heard_); ++row) {
    double* sums = &exposed_[row / radio_.users * radio_.stations];
    const double share = heard_[row];
    for (Index b = 0; b < radio_.stations; ++b)
      sums[b] += radio_.gain[row * radio_.stations + b] * share;
  }
}

double RadioBlock::exposure(Index l) const noexcept {
  return exposed_[radio_.subchannel[l] * radio_.stations + radio_.station[l]];
}

double RadioBlock::disturbance(Index l) const noexcept {
  return 1 + std::max(heard_[cell(l)] - own_gain(l) * amplitude[l] * amplitude[l], 0.0);
}

double RadioBlock::bound(Index l) const noexcept {
  return constant_[l] + slope_[l] * amplitude[l] - curvature_[l] * heard_[cell(l)];
}

std::vector<double> RadioBlock::rates() {
  spread([&](Index l) { return amplitude[l] * amplitude[l]; });
  std::vector<double> result(links());
  for (Index l = 0; l < links(); ++l)
    result[l] =
        radio_.bandwidth * std::log1p(own_gain(l) * amplitude[l] * amplitude[l] / disturbance(l));
  return result;
}

void RadioBlock::linearise_rates() {
  last_bound_ = rates();
  std::vector<double> scale(links());  // of an amplitude's moves
  for (Index l = 0; l < links(); ++l) {
    const double noise = disturbance(l), signal = own_gain(l) * amplitude[l] * amplitude[l];
    const double sinr = signal / noise, unit = radio_.bandwidth;
    slope_[l] = 2 * unit * own_gain(l) * amplitude[l] / noise;
    curvature_[l] = unit * sinr / (noise + signal);
    constant_[l] = last_bound_[l] - unit * sinr - curvature_[l];
    // Each step is the inverse of the size of its row or column of the bounds' Jacobian.
    price_step_[l] = 1 / (1 + 4 * curvature_[l] * noise);
    inertia_[l] = 2 * curvature_[l] * noise;
    scale[l] = std::max(amplitude[l] * amplitude[l], 1e-200);
  }
  gather([&](Index l) { return 2 * curvature_[l]; });
  for (Index l = 0; l < links(); ++l) {
    const double others = std::max(exposure(l) - 2 * curvature_[l] * own_gain(l), 0.0);
    inertia_[l] = inertia_[l] / scale[l] + others + 1e-9;
  }
}

void RadioBlock::step(std::span<const double> extrapolated, double penalty) {
  gather([&](Index l) { return price[l] * curvature_[l]; });
  for (Index l = 0; l < links(); ++l) {
    const double hold = penalty * inertia_[l] / 2;
    amplitude[l] = price[l] * slope_[l] / 2 + hold * amplitude[l];
    energy_[l] = amplitude[l] * amplitude[l];
    shifted_[l] = exposure(l) + hold;
  }
  for (Index first = 0, end = 0; first < links(); first = end) {
    while (end < links() && radio_.station[end] == radio_.station[first]) ++end;
    const double mu = power_multiplier(std::span(energy_).subspan(first, end - first),
                                       std::span(shifted_).subspan(first, end - first), 1 - 1e-12);
    for (Index l = first; l < end; ++l) amplitude[l] /= mu + shifted_[l];
  }
  spread([&](Index l) { return amplitude[l] * amplitude[l]; });
  for (Index l = 0; l < links(); ++l) {
    const double now = bound(l), ahead = 2 * now - std::exchange(last_bound_[l], now);
    price[l] = std::max(price[l] + penalty * price_step_[l] * (extrapolated[l] - ahead), 0.0);
  }
}

}  // namespace cobeam
