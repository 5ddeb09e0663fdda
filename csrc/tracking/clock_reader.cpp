#include "tracking/clock_reader.hpp"

namespace cobeam::tracking {
namespace {

// A link that matches less of its reference than this shows no clock.
constexpr double kLeastMatch = 0.3;
constexpr double kLeastVariance = 1e-9;
// With fewer coefficients, a turn explains any change of a channel.
constexpr double kLeastCoefficients = 4, kFitted = 1.5;
constexpr double kNoiseScatter = 3;  // standard deviations of the noise's power, that are no change

}  // namespace

ClockReader::ClockReader(const Geometry& geometry)
    : readings(geometry.links),
      geometry_(geometry),
      per_tone_(std::sqrt(12.0) / static_cast<double>(geometry.tones)),
      sums_(geometry, 2 + 2 * kSegments),
      ramps_(geometry.links) {}

double ClockReader::place_of(double tone) const noexcept {
  return (tone - static_cast<double>(geometry_.tones - 1) / 2) * per_tone_;
}

void ClockReader::add_up(const Part& part, Index columns, const Z* h, const Z* reference) noexcept {
  const Index segments = std::min(kSegments, part.tones);
  sums_.clear();
  for (Index column = 0; column < columns; ++column) {
    const Index first = column * geometry_.tones + part.first_tone;
    V powers[2] = {};
    for (Index s = 0, i = first; s < segments; ++s) {
      Z product{};
      for (; i < first + (s + 1) * part.tones / segments; ++i) {
        product = multiply_add(product, reference[i], conjugate(h[i]));
        powers[0] += squared(h[i]);
        powers[1] += squared(reference[i]);
      }
      geometry_.collect(product.re, column, sums_[2 + 2 * s]);
      geometry_.collect(product.im, column, sums_[3 + 2 * s]);
    }
    for (const int row : {0, 1}) geometry_.collect(powers[row], column, sums_[row]);
  }
}

void ClockReader::compare(const Part& part, Index columns, const Z* h, const Z* reference,
                          float noise) noexcept {
  add_up(part, columns, h, reference);
  const Index segments = std::min(kSegments, part.tones);
  const auto tones = static_cast<double>(part.tones), count = static_cast<double>(segments);
  const double width = tones / count * per_tone_;  // of a segment
  const double middle = place_of(static_cast<double>(part.first_tone) + (tones - 1) / 2);
  for (Index b = 0; b < geometry_.links; ++b) {
    const auto product = [&](Index s) { return Complex(sums_[2 + 2 * s][b], sums_[3 + 2 * s][b]); };
    // From segment to segment: first as neighbours show it, and then as the two halves do.
    Complex neighbours, halves[2];
    for (Index s = 1; s < segments; ++s) neighbours += times(product(s), std::conj(product(s - 1)));
    double step = std::arg(neighbours);
    const auto add_turned = [&] {
      Complex phasor = std::polar(1.0, step * (count - 1) / 2);
      const Complex next = std::polar(1.0, -step);
      halves[0] = halves[1] = 0;
      for (Index s = 0; s < segments; ++s, phasor = times(phasor, next))
        halves[2 * s >= segments] += times(product(s), phasor);
    };
    add_turned();
    if (segments > 1) step += std::arg(times(halves[1], std::conj(halves[0]))) * 2 / count;
    add_turned();
    const Complex whole = halves[0] + halves[1];

    const double power = sums_[0][b], match = squared(whole) / (power * sums_[1][b]);
    const double coefficients =
        tones * static_cast<double>(geometry_.problem.antennas(b) * columns / geometry_.vectors);
    ClockReading& reading = readings[b] = {};
    if (!(match > kLeastMatch && match < kInfinity)) continue;
    if (noise >= 0 && coefficients < kLeastCoefficients) continue;
    const double missed =
        std::max(1 - match, 0.0) * coefficients / std::max(coefficients - kFitted, 1.0);
    const double noisy = noise < 0 ? missed : std::min(noise * coefficients / power, 1.0);
    const double most_noisy = noisy * (1 + kNoiseScatter / std::sqrt(coefficients));
    reading.reshaped = std::max(missed - most_noisy, 0.0) / (match * match);
    const double variance = kLeastVariance + noisy / coefficients / (match * match);
    const double slope = step / width, spread = width * width * (count * count - 1) / 12;
    reading.turn = {std::arg(whole) - slope * middle, slope};
    reading.variance = {variance, kInfinity};
    if (segments > 1)
      reading.variance = {variance * (1 + middle * middle / spread), variance / spread};
  }
}

void ClockReader::prepare_turns(const Part& part) noexcept {
  const double middle = place_of(static_cast<double>(part.first_tone + part.tones / 2));
  for (Index b = 0; b < geometry_.links; ++b) {
    const auto [phase, timing] = readings[b].turn;
    ramps_[b] = {-phase - timing * middle, -timing * per_tone_, 0};
  }
}

void ClockReader::turn_column(const Part& part, Index column, const Z* from, Z* to) const noexcept {
  const auto ramp_in = [&](int lane) -> const PhaseRamp& {
    return ramps_[geometry_.link_at(column, lane)];
  };
  for_each_phasor(part, ramp_in, [&](Index f, Z phasor) { to[f] = from[f] * phasor; });
}

void ClockReader::turn(const Part& part, Index columns, const Z* from, Z* to) noexcept {
  prepare_turns(part);
  for (Index column = 0; column < columns; ++column) {
    const Index first = column * geometry_.tones + part.first_tone;
    turn_column(part, column, from + first, to + first);
  }
}

}  // namespace cobeam::tracking
