#include "tracking/alias_resolver.hpp"

#include <algorithm>
#include <numbers>
#include <numeric>

namespace cobeam {
namespace {

// A link's spectrum counts half at this SNR, and fully well above it.
constexpr double kTellingSnr = 10;
// A gap is judged over about this many lines on either side, which is what a window can resolve.
constexpr double kGapReach = 3;
// Below this share of the mean density, one gap is as good as another.
constexpr double kEmptyGap = 1e-3;
// A cut near the strongest paths is exp(-2 times this) as likely as one opposite them.
constexpr double kPriorStrength = 5;
// Beyond so many cycles from zero the strongest paths are drawn back, by so many radians a
// sounding.
constexpr double kMostDrift = 0.15, kPull = 0.03;

}  // namespace

AliasResolver::AliasResolver() {
  for (Index line = 0; line < kLinesPerCycle; ++line) {
    const double angle = 2 * std::numbers::pi * static_cast<double>(line) / kLinesPerCycle;
    const double distance =
        std::remainder(static_cast<double>(line) + 0.5, kLinesPerCycle) / kGapReach;
    cosine_[line] = std::cos(angle);
    sine_[line] = std::sin(angle);
    prior_[line] = std::exp(-kPriorStrength * std::cos(angle + std::numbers::pi / kLinesPerCycle));
    nearness_[line] = std::exp(-distance * distance / 2);
  }
  const double mean = std::accumulate(nearness_.begin(), nearness_.end(), 0.0) / kLinesPerCycle;
  for (double& share : nearness_) share /= mean;
}

/// For a cut just above each line: its prior, over the cube of the density of paths around it.
AliasResolver::Circle AliasResolver::cut_chances(const Circle& pooled) const noexcept {
  std::array<double, 2 * kLinesPerCycle> twice;
  std::copy(nearness_.begin(), nearness_.end(), std::ranges::copy(nearness_, twice.begin()).out);
  Circle chances;
  chances.fill(kEmptyGap);
  for (Index line = 0; line < kLinesPerCycle; ++line)
    for (Index cut = 0; cut < kLinesPerCycle; ++cut)
      chances[cut] += pooled[line] * twice[kLinesPerCycle + cut - line];
  for (Index cut = 0; cut < kLinesPerCycle; ++cut)
    chances[cut] = prior_[cut] / (chances[cut] * chances[cut] * chances[cut]);
  return chances;
}

double AliasResolver::pull(const Circle& power) const noexcept {
  const double re = std::inner_product(power.begin(), power.end(), cosine_.begin(), 0.0);
  const double im = std::inner_product(power.begin(), power.end(), sine_.begin(), 0.0);
  if (std::abs(std::atan2(im, re)) <= 2 * std::numbers::pi * kMostDrift) return 0;
  return std::copysign(kPull, im) * std::hypot(re, im) /
         std::accumulate(power.begin(), power.end(), 0.0);
}

double AliasResolver::resolve(DopplerModel& model, std::span<const Index> links) const noexcept {
  Circle pooled{}, power{};
  double heard = 0;
  for (const Index b : links) {
    const double total = model.power()[b];
    if (!(total > 0)) continue;
    const double doubt = kTellingSnr * model.noise() / total, weight = 1 / (1 + doubt * doubt);
    heard += weight;
    const double scale = weight / total;
    for (Index line = 0; line < kLinesPerCycle; ++line) {
      pooled[line] += model.folded(line, b) * scale;
      power[line] += model.folded(line, b);
    }
  }
  for (double& share : pooled) share = heard > 0 ? share / heard : 0;

  // A line stays where it is if the cut lies above it.
  Circle kept = cut_chances(pooled);
  std::partial_sum(kept.rbegin(), kept.rend(), kept.rbegin());
  const double all = kept[0];
  for (double& share : kept) share /= all;
  model.unfold(links, kept.data());
  return pull(power);
}

}  // namespace cobeam
