// A user's tones as their mean and their deviations from it (Helmert's basis).
//
// With m_d the mean of the first d of T tones, the rows are m_T and, for d from 1 to T - 1,
//   deviation_d = (h_d - m_d) sqrt(d / ((d + 1) T)).
// The squares of what these rows receive add up to the mean power on the tones. Neighbouring tones
// are nearly equal, which single precision could not tell apart; these rows are not.
#pragma once

#include "kernels/packing.hpp"

namespace cobeam {

inline double deviation_scale(Index d, Index tones) noexcept {
  return std::sqrt(static_cast<double>(d) / static_cast<double>((d + 1) * tones));
}

/// What row d contributes to a tone.
inline double row_in_tone(Index d, Index tone, Index tones) noexcept {
  if (d == 0) return 1;
  const double own = static_cast<double>(tones) * deviation_scale(d, tones);
  return d == tone ? own : d > tone ? -own / static_cast<double>(d) : 0;
}

/// The sum of a conj(b) over the antennas, divided by its magnitude; 1 where that is not defined.
template <class V>
COBEAM_INLINE Split<V> phase_between(const WithSum<V>* a, const WithSum<V>* b,
                                     Index antennas) noexcept {
  V sums[4] = {};
  for (Index m = 0; m < antennas; ++m) {
    sums[0] += a[m].re * b[m].re;
    sums[1] += a[m].im * b[m].im;
    sums[2] += a[m].im * b[m].re;
    sums[3] += a[m].re * b[m].im;
  }
  const V re = sums[0] + sums[1], im = sums[2] - sums[3];
  const V size = at_least(re, -re) + at_least(im, -im);  // so that the squares cannot overflow
  const Split<V> z{re / size, im / size};
  const V scale = inverse_root(squared(z));
  const auto defined = (scale > 0) & (scale < 2);
  return {defined ? z.re * scale : splat<V>(1), defined ? z.im * scale : V{}};
}

/// Turns the panels g[0] to g[tones - 1] into the mean and the deviations. A tone's phase means
/// nothing to a receiver, so each is first turned to agree with the mean of those before it.
template <class V>
void to_mean_and_deviations(ByPanel<WithSum<V>> g, Index tones, Index antennas) noexcept {
  for (Index d = 1; d < tones; ++d) {
    WithSum<V>*const mean = g[0], *const tone = g[d];
    const Split<V> turn = phase_between(mean, tone, antennas);
    const V share = splat<V>(1 / static_cast<double>(d + 1));
    const V scale = splat<V>(deviation_scale(d, tones));
    for (Index m = 0; m < antennas; ++m) {
      const Split<V> before{mean[m].re, mean[m].im}, h{tone[m].re, tone[m].im};
      const V re = h.re * turn.re - before.re - h.im * turn.im;
      const V im = h.re * turn.im - before.im + h.im * turn.re;
      const Split<V> after{before.re + share * re, before.im + share * im};
      mean[m] = {after.re, after.im, after.re + after.im};
      tone[m] = {scale * re, scale * im, scale * (re + im)};
    }
  }
}

}  // namespace cobeam
