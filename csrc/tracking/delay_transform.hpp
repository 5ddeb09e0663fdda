// From n tones to about twice as many delays, L, and back, with an antenna in each lane:
//   x(d) = sum_f h(f) exp(2j pi (f - n/2) d / L) / sqrt(n),
// which leaves the power of white noise as it is. No lane is ever shuffled, so this is about twice
// as quick as FFTW's best plan for 64 transforms of 256 points.
#pragma once

#include <bit>
#include <numbers>

#include "tracking/lanes.hpp"

namespace cobeam::tracking {

inline Index delays_for(Index tones) noexcept {
  return static_cast<Index>(std::bit_ceil(static_cast<std::size_t>(tones * 8 / 5)));
}

/// The delays of a block lie delays / N apart, in this order.
constexpr int reversed_lane(int lane) noexcept {
  int reversed = 0;
  for (int bit = 1; bit < N; bit *= 2, lane /= 2) reversed = 2 * reversed + lane % 2;
  return reversed;
}

/// Delays lie in the order of their reversed bits, which `place` undoes.
class DelayTransform {
 public:
  explicit DelayTransform(Index most_tones) : most_(delays_for(most_tones)), reversed_(most_) {
    for (Index i = 0; i < most_; ++i) {
      turns_.emplace_back(std::polar(1.0, 2 * std::numbers::pi * i / most_));
      if (i > 0) reversed_[i] = (reversed_[i / 2] + i % 2 * most_) / 2;
    }
  }

  /// Where a delay lies among so many.
  Index place(Index delay, Index delays) const noexcept {
    return reversed_[delay << (std::countr_zero<std::size_t>(most_) -
                               std::countr_zero<std::size_t>(delays))];
  }

  /// tone(f) gives h(f).
  template <class Tone>
  void to_delays(Index tones, Tone tone, Z* x) const noexcept {
    const Index delays = delays_for(tones), middle = tones / 2;
    const V scale = splat<V>(1 / std::sqrt(tones));
    std::fill(x + tones - middle, x + delays - middle, Z{});
    for (Index f = 0; f < tones; ++f) x[(f - middle) & (delays - 1)] = scaled(tone(f), scale);
    Index size = delays;
    for (; size >= 4; size /= 4) stage<true>(x, delays, size);
    if (size == 2) pairs(x, delays);
  }

  /// Adds the tones to h. It uses x up.
  void add_tones(Index tones, Z* x, Z* h) const noexcept {
    const Index delays = delays_for(tones), middle = tones / 2;
    const bool is_odd = std::countr_zero<std::size_t>(delays) % 2;
    if (is_odd) pairs(x, delays);
    for (Index size = is_odd ? 8 : 4; size <= delays; size *= 4) stage<false>(x, delays, size);
    const V scale = splat<V>(std::sqrt(tones) / delays);
    for (Index f = 0; f < tones; ++f) h[f] = h[f] + scaled(x[(f - middle) & (delays - 1)], scale);
  }

 private:
  static void pairs(Z* x, Index delays) noexcept {
    for (Index i = 0; i < delays; i += 2) {
      const Z a = x[i], b = x[i + 1];
      x[i] = a + b;
      x[i + 1] = a - b;
    }
  }

  /// Butterflies of radix 4 within each `size` values, by decimation in frequency, or their
  /// adjoint.
  template <bool Forward>
  void stage(Z* x, Index delays, Index size) const noexcept {
    const Index quarter = size / 4, stride = most_ / size;
    for (Index i = 0; i < quarter; ++i)
      with_constant(i > 0, [&](auto is_turned) COBEAM_INLINE_LAMBDA {
        const auto turn = [&](Index power) {
          const std::complex<float> w = turns_[power * i * stride];
          return Z{w.real() - V{}, (Forward ? w.imag() : -w.imag()) - V{}};
        };
        const Z once = turn(1), twice = turn(2), thrice = turn(3);
        const auto turned = [&](Z z, Z by) { return is_turned ? z * by : z; };
        for (Z* at = x + i; at < x + delays; at += size) {
          const Z a = at[0], b = at[quarter], c = at[2 * quarter], d = at[3 * quarter];
          if constexpr (Forward) {
            const Z even = a + c, odd = a - c, sum = b + d, across{d.im - b.im, b.re - d.re};
            at[0] = even + sum;
            at[quarter] = turned(even - sum, twice);
            at[2 * quarter] = turned(odd + across, once);
            at[3 * quarter] = turned(odd - across, thrice);
          } else {
            const Z p = turned(b, twice), q = turned(c, once), r = turned(d, thrice);
            const Z even = a + p, odd = a - p, sum = q + r, across{q.im - r.im, r.re - q.re};
            at[0] = even + sum;
            at[quarter] = odd + across;
            at[2 * quarter] = even - sum;
            at[3 * quarter] = odd - across;
          }
        }
      });
  }

  const Index most_;
  std::vector<std::complex<float>> turns_;
  std::vector<Index> reversed_;
};

}  // namespace cobeam::tracking
