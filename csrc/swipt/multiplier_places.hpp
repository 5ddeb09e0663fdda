// Where each multiplier of a multicast subproblem stands in their one vector.
#pragma once

#include <algorithm>

#include "swipt/multicast_dual.hpp"

namespace cobeam {

struct MultiplierPlaces {
  explicit MultiplierPlaces(const MulticastSubproblem& p) {
    for (Index j = 0; j <= std::ssize(p.weights); ++j)
      simplex.push_back(j + std::ranges::count_if(p.message, [j](Index m) { return m < j; }));
    for (Index k = 0; k < p.access.count; ++k) receiver.push_back(k + p.message[k]);
    loads = simplex.back();
    powers = loads + p.fronthaul.count;
    harvesters = powers + p.fronthaul.count;
    hub = harvesters + std::ssize(p.demand);
    size = hub + 1;
  }

  /// The first of each message: those of its receivers, and then that of its fronthaul rate.
  std::vector<Index> simplex;
  std::vector<Index> receiver;
  Index loads, powers, harvesters;  // the first of each kind
  Index hub, size;
};

}  // namespace cobeam
