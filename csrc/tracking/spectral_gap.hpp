// Each line's share of its aliases' power, by the gap in the spectrum (docs/tracking.md,
// "Aliases").
#pragma once

#include "tracking/link_models.hpp"

namespace cobeam::tracking {

using Shares = PerLine<float>;

// A link's spectrum counts half at this SNR, and fully well above it.
constexpr float kTellingSnr = 3;
// A place is half empty at this share of the mean density. Emptiness falls with that power of it.
constexpr float kHalfEmpty = 0.07f, kEmptinessPower = 1.25f;
// A gap of this many lines is half as likely as a very wide one to be the cut.
constexpr float kTellingGap = 5.6f;
// The chance of no cut, beside that of a wide gap. The shifts then spread by so many cycles rms.
constexpr float kNoGap = 0.04f, kSpreadWithoutGap = 0.23f;

/// A value for each line of one cycle, which any alias finds.
template <class T>
struct Circle {
  T values[kLinesPerCycle] = {};
  T& operator[](int line) noexcept { return values[line & (kLinesPerCycle - 1)]; }
};

/// A speed bounds the Doppler shifts. If they span less than a cycle, a gap *cuts* the highest from
/// the lowest. Any wide gap may be that cut, so a spectrum with two gaps is left in doubt.
inline Shares shares_by_gap(const Geometry& geometry, Index group,
                            const LinkModels& links) noexcept {
  Circle<V> by_link, by_power;
  float heard = kTiny;
  for (Index first = 0; first < geometry.links; first += N) {
    const V total = load<V>(links.power() + first) + kTiny;
    const V doubt = at_most(kTellingSnr * links.noise() / total, splat<V>(1e6));
    const auto is_member = geometry.members(group, first) & (total > 2 * kTiny);
    const V weight = is_member ? 1 / (1 + doubt * doubt) : V{};
    heard += sum_of(weight);
    for (int line = -kHalfCycle; line < kHalfCycle; ++line) {
      const V folded = links.spectrum(first).folded(line);
      by_link[line] += folded * (weight / total);
      by_power[line] += is_member ? folded : V{};
    }
  }
  static const auto phasors = [] {
    std::array<Complex, kLinesPerCycle> all;
    for (int line = 0; line < kLinesPerCycle; ++line)
      all[line] = std::polar(1.0, kTurn * line / kLinesPerCycle);
    return all;
  }();
  Complex mean;
  Circle<float> emptiness;  // of the place just below each line
  for (int line = 0; line < kLinesPerCycle; ++line) {
    mean += double{sum_of(by_power[line])} * phasors[line];
    const auto density = sum_of(by_link[line - 1] + by_link[line]) / heard * kHalfCycle;
    emptiness[line] = 1 / (1 + std::pow(density / kHalfEmpty, kEmptinessPower));
  }
  const int centre =
      principal(static_cast<int>(std::lround(std::arg(mean) / kTurn * kLinesPerCycle)));

  Shares shares{};
  float all = kNoGap;
  for (int lowest = centre - kLinesPerCycle + 1; lowest <= centre; ++lowest) {
    float width = 1;  // of the gap that this place lies in
    for (const int way : {-1, 1}) {
      float still = 1;
      for (int i = 1; i < kLinesPerCycle && width < kLinesPerCycle - 2 && still > kNoGap; ++i)
        width += still = std::min(still, emptiness[lowest + way * i]);
    }
    const float narrowness = kTellingGap / width;
    const float chance = emptiness[lowest] / width / (1 + narrowness * narrowness * narrowness);
    all += chance;
    for (int line = lowest; line < lowest + kLinesPerCycle; ++line) shares[line] += chance;
  }
  // Without a gap, a line's nearest alias to the centre is likelier than the next by a logistic.
  for (int line = std::max(centre - kLinesPerCycle, -kReach);
       line <= std::min(centre + kLinesPerCycle, kReach); ++line) {
    const float distance = static_cast<float>(std::abs(line - centre)) / kLinesPerCycle;
    shares[line] +=
        kNoGap / (1 + std::exp((distance - 0.5f) / (kSpreadWithoutGap * kSpreadWithoutGap)));
  }
  for (float& share : shares.values) share /= all;
  return shares;
}

}  // namespace cobeam::tracking
