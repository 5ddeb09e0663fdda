// Which stations transmit and whom each serves: sparse WMMSE with reweighting.
#pragma once

#include <functional>

#include "beamforming/method.hpp"

namespace cobeam {

/// Penalties are in the units of the objective.
struct Sparsity {
  double penalty = 0;     // per active station
  double clustering = 0;  // per unit of a link's amplitude, with the station's budget as 1
  Index stations = 0;     // how many may transmit; 0 for no limit
  Index stop_below = 0;   // without that limit, reweighting ends once fewer stations transmit

  Sparsity divided_by(double unit) const noexcept {
    return {penalty / unit, clustering / unit, stations, stop_below};
  }
};

/// Returns the serving mask, a part of the problem's. Once `stop` is true it returns soon, with a
/// mask that still keeps to the count of stations.
std::vector<std::uint8_t> select_stations(const Problem& problem, const Slot& slot,
                                          const Sparsity& sparsity,
                                          const std::function<bool()>& stop);

/// Runs a method on one slot until it has roughly converged, and returns its objective.
double converge(Method& method, const Slot& slot, const std::function<bool()>& stop);

/// `pricing` on the stations and links that a thread of its own selects anew every `interval`
/// slots. A slot without a deadline waits for that thread.
std::unique_ptr<Method> make_replanning(const Problem& problem, const Options& options,
                                        const Sparsity& sparsity, Index interval);

}  // namespace cobeam
