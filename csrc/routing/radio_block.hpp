// The wireless links of a flow problem: their amplitudes, and the prices of their rate bounds.
// Noise and every budget are 1, and rates are in the unit of the flows.
#pragma once

#include <span>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

struct Radio {
  Index stations = 0, users = 0, subchannels = 0;
  std::vector<Index> station, user, subchannel;  // of each link, in order of station
  std::vector<double> gain;                      // (subchannels, users, stations)
  double bandwidth = 1;                          // the rate of one nat
};

class RadioBlock {
 public:
  RadioBlock(Radio radio, std::vector<double> start);

  Index links() const noexcept { return std::ssize(amplitude); }
  /// Fixes the receivers and weights that make each link's bound touch its rate.
  void linearise_rates();
  /// One primal-dual step, given each link's flow, extrapolated by its last step.
  void step(std::span<const double> extrapolated, double penalty);
  /// The true rates.
  std::vector<double> rates();

  std::vector<double> amplitude, price;

 private:
  double own_gain(Index l) const noexcept;
  Index cell(Index l) const noexcept {
    return radio_.subchannel[l] * radio_.users + radio_.user[l];
  }
  /// heard_ = the sum over links of gain * power(link), for each subchannel and user.
  template <class Power>
  void spread(Power power);
  /// exposed_ = the sum over links of gain * weight(link), for each subchannel and station.
  template <class Weight>
  void gather(Weight weight);
  double exposure(Index l) const noexcept;
  double disturbance(Index l) const noexcept;
  double bound(Index l) const noexcept;

  const Radio radio_;
  // A bound is constant + slope * amplitude - curvature * all power heard.
  std::vector<double> constant_, slope_, curvature_;
  std::vector<double> inertia_, price_step_, last_bound_;
  std::vector<double> heard_, exposed_, energy_, shifted_;
};

}  // namespace cobeam
