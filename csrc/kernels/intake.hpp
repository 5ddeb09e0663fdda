// From the caller's layout, a row of antennas per user, to a vector of users per antenna.
#pragma once

#include <algorithm>

#include "kernels/packing.hpp"
#include "kernels/prefetch.hpp"
#include "kernels/transpose.hpp"

namespace cobeam {

/// to[a] = user_scale * antenna_scale[first + a] * (entry first + a of each lane's row), for as
/// many antennas as fill a vector. Rows are interleaved complex numbers, and `antenna_scale` has an
/// entry for each subband of the pack.
template <class P, class V = typename P::V, class T = Scalar<V>>
COBEAM_INLINE void read_square(const T* const (&rows)[kLanes<V>], Index first, V user_scale,
                               const T* antenna_scale, WithSum<V>* to) noexcept {
  constexpr int N = kLanes<V>;
  V square[N];
  COBEAM_UNROLL
  for (int l = 0; l < N; ++l) {
    const T* row = rows[l] + 2 * first;
    square[l] = load<V>(row);
    // The next square comes from the second-level cache while this one is transposed.
    if constexpr (sizeof(V) >= 32)
      __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(row) +
                                                       2 * kLineBytes - 1));
  }
  transpose(square);
  antenna_scale = opaque(antenna_scale + first * P::kSubbands);
  COBEAM_UNROLL
  for (int a = 0; a < N / 2; ++a) {
    const V scale = user_scale * P::broadcast(antenna_scale + a * P::kSubbands);
    const V re = square[2 * a] * scale, im = square[2 * a + 1] * scale;
    to[a] = {re, im, re + im};
  }
}

/// The same for `count` antennas of rows that have `length` entries, at least half a vector's
/// lanes. Nothing beyond a row is read, but up to that many entries past the end of `to` are
/// overwritten.
template <class P, class V = typename P::V, class T = Scalar<V>>
void read_panel(const T* const (&rows)[kLanes<V>], Index first, Index count, Index length,
                V user_scale, const T* antenna_scale, WithSum<V>* to) noexcept {
  constexpr int kAntennas = kLanes<V> / 2;
  WithSum<V> last[kAntennas];
  for (Index m = 0; m < count; m += kAntennas) {
    // At the end of a row, step back rather than read past it.
    const Index back = std::max<Index>(first + m + kAntennas - length, 0);
    read_square<P>(rows, first + m - back, user_scale, antenna_scale, back > 0 ? last : to + m);
    if (back > 0) std::copy_n(last + back, count - m, to + m);
  }
}

}  // namespace cobeam
