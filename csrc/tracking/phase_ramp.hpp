// The phase jump and the timing drift of a sounding, from how it differs from its forecast.
#pragma once

#include "tracking/sounding_store.hpp"

namespace cobeam {

/// The subbands of a band on which a sounding is examined: all of a narrow one, and otherwise pairs
/// of neighbours, `stride` apart. Neighbours tell a slope beyond doubt, and pairs tell it exactly.
struct SampledSubbands {
  static constexpr Index kMost = 16;

  /// `rows` is the user's tones x rx, and `turn` shifts the pairs from one sounding to the next.
  SampledSubbands(Band band, Index rows, Index turn) noexcept;
  std::span<const Index> all() const noexcept { return {numbers, static_cast<std::size_t>(count)}; }

  Index first;                                  // of the band
  Index numbers[kMost], count = 0, stride = 0;  // the stride is 0 if the band is sampled whole
};

/// The ramp that maximises Re sum(products * exp(-j ramp)), for (sampled subbands, tones) products
/// of the sounding with the conjugate of its forecast.
PhaseRamp fit_phase_ramp(const Complex* products, const SampledSubbands& sampled,
                         Index tones) noexcept;

}  // namespace cobeam
