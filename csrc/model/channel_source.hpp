// A channel that is worked out a few subbands at a time, so that it never has to lie in memory.
#pragma once

#include "model/problem.hpp"

namespace cobeam {

/// What it gives is always finite. Several threads may read at once.
class ChannelSource {
 public:
  /// Writes `count` subbands from `first` on to `out`, which starts at the first of them, while
  /// fetching `upcoming`. Antennas outside `wanted` may be left as they are.
  virtual void read(Index first, Index count, AntennaRun wanted, std::complex<float>* out,
                    Upcoming upcoming) const noexcept = 0;
  /// The memory that reading those subbands will need.
  virtual Upcoming memory_of(Index first, Index count) const noexcept = 0;

 protected:
  ~ChannelSource() = default;
};

}  // namespace cobeam
