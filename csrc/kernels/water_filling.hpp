// Interference prices and the signal level that they justify. Noise is 1.
#pragma once

#include "kernels/simd.hpp"

namespace cobeam {

/// Weighted rate lost per unit of further interference: w S / (I (I + S)).
/// `disturbance` is interference plus noise.
template <class V>
COBEAM_INLINE V interference_price(V weight, V signal, V disturbance) noexcept {
  return weight * signal / (disturbance * (disturbance + signal));
}

/// The signal that one sync group should next give a user.
///
/// `own` is what it gives now, `total` all that the user receives, noise included, and `worth` is
/// the weight times the signal that one unit of priced power buys. Water-filling moves to
/// own + worth - total, which oscillates at low SINR and in strong interference. So the move is
/// limited to about own * (worth / total)^3 and to tenfold, with `seed` added to let a silent user
/// return.
template <class V>
COBEAM_INLINE V water_fill(V own, V total, V worth, V seed) noexcept {
  const V ratio = worth / total;
  const V raised =
      own + at_most((ratio - 1) * total, at_most(ratio - 1, splat<V>(3)) * 3 * (own + seed));
  const V lowered = at_least(own + worth - total, own * ratio * ratio * ratio);
  const V negligible = Scalar<V>(1e-6) * at_most(seed, total);
  return ratio > 1 ? raised : lowered < negligible ? V{} : lowered;
}

}  // namespace cobeam
