// A factor for each antenna on each subband of a pack, which a load copies to every user.
#pragma once

#include "kernels/packing.hpp"
#include "model/problem.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

template <class P>
class AntennaFactors {
  using T = typename P::Real;
  using V = typename P::V;

 public:
  explicit AntennaFactors(const Problem& problem)
      : problem_(problem),
        base_(problem.transmitters()),
        factors_((problem.antennas() + kLanes<V>)*P::kSubbands, Pages::kSmall) {}

  void set(Index transmitter, double factor) noexcept {
    base_[transmitter] = static_cast<T>(factor);
    std::fill_n(&factors_[problem_.first_antenna[transmitter] * P::kSubbands],
                problem_.antennas(transmitter) * P::kSubbands, base_[transmitter]);
  }

  /// Makes the set's factors what `set` gave, times each transmitter's `relief`.
  void apply(const ServingSet& set, const V* relief) noexcept {
    for (const Index b : set.transmitters) {
      // A whole vector is stored at a time. What it holds for later antennas is overwritten, or
      // belongs to a transmitter outside the set.
      const V factor = relief[b] * base_[b];
      for (Index m = problem_.first_antenna[b]; m < problem_.first_antenna[b + 1]; m += P::kUsers)
        store(&factors_[m * P::kSubbands], factor);
    }
  }

  const T* of(Index antenna) const noexcept { return &factors_[antenna * P::kSubbands]; }

 private:
  const Problem& problem_;
  std::vector<T> base_;
  Buffer<T> factors_;
};

}  // namespace cobeam
