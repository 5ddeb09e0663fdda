// The vectors in which the store of soundings works. Only its own sources may include this, since
// their width depends on the instruction set.
#pragma once

#include "kernels/short_complex.hpp"
#include "tracking/window.hpp"

namespace cobeam::store_lanes {

constexpr int N = kWideBytes / 4;
using V = Vector<float, N>;
using W = Words<N>;

// The largest magnitude of a link becomes this, as does the sum of the magnitudes of its taps. That
// leaves room for rounding, and the sum of their products fits in 32 bits.
constexpr double kFullScale = 0.99 * 0x1p15;

/// One page of a filter. A tap t is held as (Re t, -Im t) and (Im t, Re t), so that each gives a
/// part of its product with a word. The sum of those is then scaled by `gain`.
struct FilterPage {
  W for_real[kTaps], for_imaginary[kTaps];
  V gain;
};

/// The staged numbers of the vector that starts at this antenna.
COBEAM_INLINE Split<V>& split_at(float* planes, Index antenna) noexcept {
  return *reinterpret_cast<Split<V>*>(planes + 2 * antenna);
}

}  // namespace cobeam::store_lanes
