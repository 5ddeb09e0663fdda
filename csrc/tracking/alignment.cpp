#include "tracking/alignment.hpp"

#include "tracking/phase_ramps.hpp"

namespace cobeam::tracking {
namespace {

constexpr int kNewtonSteps = 2;
// A slope that is not there would blur the Doppler spectra, so it must raise the logarithm of the
// likelihood by this much.
constexpr double kSignificant = 4;

void remove_ramps(const Geometry& geometry, const Part& part, Workspace& work) noexcept {
  for (Index column = 0; column < geometry.columns; ++column) {
    Z* const h = &work.sounded[column * geometry.tones + part.first_tone];
    const auto ramp_in = [&](int lane) -> const PhaseRamp& {
      return work.ramps[geometry.problem.group[geometry.link_at(column, lane)]];
    };
    for_each_phasor(part, ramp_in, [&](Index f, Z phasor) { h[f] = h[f] * phasor; });
  }
}

/// products[tone] = the sum of sounded conj(expected) / doubt, for N sync groups from `first` on.
void correlate(const Geometry& geometry, const Part& part, const float* doubt, Index first,
               Workspace& work) noexcept {
  std::fill_n(work.products.data(), part.tones, Z{});
  for (Index column = 0; column < geometry.columns; ++column) {
    const Index at = column * geometry.tones + part.first_tone;
    const V weight = 1 / geometry.spread(doubt, column);
    const auto product = [&](Index f) {
      return scaled(work.sounded[at + f], weight) * conjugate(work.expected[at + f]);
    };
    for (Index f = 0; f < part.tones && geometry.groups == 1; ++f)
      work.products[f] = work.products[f] + product(f);
    for (Index f = 0; f < part.tones && geometry.groups > 1; ++f) {
      const Z z = product(f);
      for (int l = 0; l < N; ++l) {
        const Index lane = geometry.problem.group[geometry.link_at(column, l)] - first;
        if (lane < 0 || lane >= N) continue;
        work.products[f].re[lane] += z.re[l];
        work.products[f].im[lane] += z.im[l];
      }
    }
  }
  for (Index f = 0; f < part.tones && geometry.groups == 1; ++f)
    work.products[f] = {sum_of(work.products[f].re) - V{}, sum_of(work.products[f].im) - V{}};
}

Complex in_lane(Z z, Index lane) noexcept { return {z.re[lane], z.im[lane]}; }

/// The ramps that maximise Re sum(products * exp(-j ramp)), which is half the likelihood's
/// logarithm.
void fit_ramps(const Part& part, std::span<PhaseRamp> ramps, Workspace& work) noexcept {
  const Index tones = part.tones / (part.end - part.first), delays = delays_for(part.tones);
  const Index count = std::ssize(ramps);
  const auto ramp_in = [&](int lane) -> const PhaseRamp& {
    return ramps[std::min<Index>(lane, count - 1)];
  };
  Z* const coarse = work.delays.data();
  work.transform.to_delays(part.tones, [&](Index f) { return work.products[f]; }, coarse);
  V highest{}, found{};
  for (Index d = 0; d < delays; ++d) {
    const V size = squared(coarse[work.transform.place(d, delays)]);
    found = size > highest ? splat<V>(2 * d < delays ? d : d - delays) : found;
    highest = at_least(size, highest);
  }
  const double spacing = 2 * std::numbers::pi / static_cast<double>(delays);
  for (Index g = 0; g < count; ++g) ramps[g] = {0, -spacing * found[g], 0};

  // The sums over the tones, times the frequency to the powers 0, 1 and 2.
  for (int step = 0; step < kNewtonSteps; ++step) {
    Z sums[3] = {};
    for_each_phasor(part, ramp_in, [&](Index f, Z phasor) {
      const V frequency = splat<V>(f - part.tones / 2);
      Z z = work.products[f] * phasor;
      for (Z& sum : sums) sum = sum + std::exchange(z, scaled(z, frequency));
    });
    for (Index g = 0; g < count; ++g) {
      const Complex mean = in_lane(sums[1], g) / in_lane(sums[0], g);
      const double spread = (in_lane(sums[2], g) / in_lane(sums[0], g)).real() - squared(mean);
      if (spread > 0) ramps[g].slope += std::clamp(mean.imag() / spread, -spacing / 2, spacing / 2);
    }
  }

  // Subbands need not be neighbours, so their own tones may have another slope.
  constexpr Index kMostTones = 64;
  Z by_tone[kMostTones];
  std::fill_n(by_tone, tones, Z{});
  Index t = 0;
  Z flat{};
  for_each_phasor(part, ramp_in, [&](Index f, Z phasor) {
    by_tone[t] = by_tone[t] + work.products[f] * phasor;
    flat = flat + work.products[f];
    if (++t == tones) t = 0;
  });
  for (Index g = 0; g < count; ++g) {
    Complex even, turn, uneven;
    for (t = 0; t < tones; ++t) even += in_lane(by_tone[t], g);
    for (t = 1; t < tones; ++t)
      turn += times(in_lane(by_tone[t], g), std::conj(in_lane(by_tone[t - 1], g)));
    const double within = std::arg(turn);
    for (t = 0; t < tones; ++t)
      uneven += times(in_lane(by_tone[t], g), std::polar(1.0, -within * static_cast<double>(t)));
    const bool is_uneven = 2 * (std::abs(uneven) - std::abs(even)) > 2 * kSignificant;
    const Complex best = is_uneven ? uneven : even;
    ramps[g] = {std::arg(best), ramps[g].slope, is_uneven ? within : 0};
    const double gain = std::abs(best) - std::abs(in_lane(flat, g));
    if (!(2 * gain > kSignificant)) ramps[g] = {std::arg(in_lane(flat, g)), 0, 0};
    if (!std::isfinite(ramps[g].phase)) ramps[g] = {};
  }
}

}  // namespace

void align(const Geometry& geometry, const Part& part, const float* doubt,
           Workspace& work) noexcept {
  for (Index first = 0; first < geometry.groups; first += N) {
    correlate(geometry, part, doubt, first, work);
    fit_ramps(part,
              std::span(work.ramps).subspan(first, std::min<Index>(N, geometry.groups - first)),
              work);
  }
  remove_ramps(geometry, part, work);
}

}  // namespace cobeam::tracking
