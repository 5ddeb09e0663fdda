// Numbers that are given for each transmitter, laid out so that one shuffle takes them to the lanes
// of a vector of antennas.
#pragma once

#include <vector>

#include "model/problem.hpp"

namespace cobeam {

/// A *page* has a place for as many neighbouring transmitters as a vector has lanes. Those of one
/// vector of antennas lie on one page, so a transmitter may be on two.
struct LinkTables {
  LinkTables(const Problem& problem, Index lanes) {
    for (Index m = 0, b = 0; m < round_up(problem.antennas(), lanes); ++m) {
      b += m < problem.antennas() && m == problem.first_antenna[b + 1];
      transmitter.push_back(static_cast<std::int32_t>(b));
    }
    for (Index first = 0; first < std::ssize(transmitter); first += lanes) {
      if (page_start.empty() || transmitter[first + lanes - 1] >= page_start.back() + lanes)
        page_start.push_back(transmitter[first]);
      page.push_back(static_cast<std::int32_t>(page_start.size() - 1));
      for (Index m = first; m < first + lanes; ++m)
        place.push_back(transmitter[m] - page_start.back());
    }
  }

  std::vector<std::int32_t> transmitter, place;  // per antenna, padded to whole vectors
  std::vector<std::int32_t> page;                // per vector of antennas
  std::vector<std::int32_t> page_start;          // per page: its first transmitter
};

}  // namespace cobeam
