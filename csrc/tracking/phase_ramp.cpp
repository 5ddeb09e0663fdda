#include "tracking/phase_ramp.hpp"

#include <algorithm>

namespace cobeam {
namespace {

/// Calls visit(subband within the band, tone, the product with the ramp taken out).
template <class Visit>
void for_each_residual(const Complex* products, const SampledSubbands& sampled, Index tones,
                       PhaseRamp ramp, Visit visit) noexcept {
  const Complex across = std::polar(1.0, -ramp.across), within = std::polar(1.0, -ramp.within);
  const Complex leap = std::polar(1.0, -ramp.across * static_cast<double>(sampled.stride - 1));
  const auto offset = static_cast<double>(sampled.numbers[0] - sampled.first);
  Complex subband_turn = std::polar(1.0, -ramp.phase - ramp.across * offset);
  for (Index i = 0; i < sampled.count; ++i) {
    Complex turn = subband_turn;
    for (Index t = 0; t < tones; ++t, turn = times(turn, within))
      visit(sampled.numbers[i] - sampled.first, t, times(*products++, turn));
    subband_turn = times(subband_turn, sampled.stride > 0 && i % 2 == 1 ? leap : across);
  }
}

/// The slopes from the turn between neighbours, which holds however large they are.
PhaseRamp slopes_between_neighbours(const Complex* products, const SampledSubbands& sampled,
                                    Index tones) noexcept {
  Complex across, far, within;
  for (Index i = 0; i < sampled.count; ++i)
    for (Index t = 0, at = i * tones; t < tones; ++t, ++at) {
      const auto turn_from = [&](Index back) {
        return times(products[at], std::conj(products[at - back]));
      };
      if (t > 0) within += turn_from(1);
      if (sampled.stride > 0 ? i % 2 == 1 : i > 0) across += turn_from(tones);
      if (sampled.stride > 0 && i >= 2) far += turn_from(2 * tones);
    }
  PhaseRamp ramp{0, std::arg(across), std::arg(within)};
  const auto stride = static_cast<double>(sampled.stride);
  if (far != Complex{})
    ramp.across += std::arg(far * std::polar(1.0, -ramp.across * stride)) / stride;
  return ramp;
}

/// A straight line through small angles, each weighted by its product's size.
struct SlopeFit {
  double weight = 0, position = 0, position_squared = 0, moment = 0;

  void add(Index at, Complex residual) noexcept {
    const double x = static_cast<double>(at),
                 size = std::abs(residual.real()) + std::abs(residual.imag());
    weight += size;
    position += size * x;
    position_squared += size * x * x;
    moment += residual.imag() * x;
  }

  /// Adds the line to a slope, and keeps the phase at the weighted middle as it is.
  void correct(double& slope, double& phase) const noexcept {
    const double spread = position_squared * weight - position * position;
    if (!(spread > 1e-9 * weight * weight)) return;
    slope += moment * weight / spread;
    phase -= moment * position / spread;
  }
};

}  // namespace

SampledSubbands::SampledSubbands(Band band, Index rows, Index turn) noexcept : first(band.first) {
  const Index pairs = std::max<Index>(kMost / 2 / rows, 4), width = band.end - band.first;
  if (width <= 2 * pairs) {
    for (; count < width; ++count) numbers[count] = first + count;
    return;
  }
  stride = width / pairs;
  const Index start = first + 2 * turn % (width - (pairs - 1) * stride - 1);
  for (; count < 2 * pairs; ++count) numbers[count] = start + count / 2 * stride + count % 2;
}

PhaseRamp fit_phase_ramp(const Complex* products, const SampledSubbands& sampled,
                         Index tones) noexcept {
  // Where the forecast is poor, neighbours give any slope, and none at all fits better.
  PhaseRamp ramp = slopes_between_neighbours(products, sampled, tones);
  Complex flat, sloped;
  for (Index i = 0; i < sampled.count * tones; ++i) flat += products[i];
  for_each_residual(products, sampled, tones, ramp, [&](Index, Index, Complex z) { sloped += z; });
  if (squared(sloped) > squared(flat))
    ramp.phase = std::arg(sloped);
  else
    ramp = {std::arg(flat), 0, 0};

  SlopeFit across, within;
  for_each_residual(products, sampled, tones, ramp, [&](Index subband, Index tone, Complex z) {
    across.add(subband, z);
    within.add(tone, z);
  });
  across.correct(ramp.across, ramp.phase);
  within.correct(ramp.within, ramp.phase);

  // A slope that is not there would blur the Doppler spectra, so it must explain more than it
  // leaves unexplained.
  double fitted = 0, misfit = 0;
  for_each_residual(products, sampled, tones, ramp, [&](Index, Index, Complex z) {
    fitted += z.real();
    misfit += std::sqrt(squared(z)) - z.real();
  });
  const double gain = fitted - std::sqrt(squared(flat));
  return gain > misfit ? ramp : PhaseRamp{std::arg(flat), 0, 0};
}

}  // namespace cobeam
