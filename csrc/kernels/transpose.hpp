// Moves data between the caller's layout (one subband after another) and the lanes.
#pragma once

#include <algorithm>
#include <limits>

#include "kernels/simd.hpp"

namespace cobeam {
namespace detail {

/// Lane l of the result is lane Pick::at(l) of the concatenation (a, b).
template <class Pick, class V, int... L>
COBEAM_INLINE V shuffle(V a, V b, std::integer_sequence<int, L...>) noexcept {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pick::at(L)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick::at(L)...});
#endif
}

/// The even (or odd) blocks of `Block` lanes of a and b, alternating.
template <int N, int Block, int Odd>
struct Blocks {
  static constexpr int at(int l) { return ((l & Block) ? N + l - Block : l) + Odd * Block; }
};

/// Within each four lanes, the even (or odd) lanes of a and then of b.
template <int N, int Odd>
struct Unzip {
  static constexpr int at(int l) { return ((l & 2) ? N : 0) + (l & ~3) + 2 * (l & 1) + Odd; }
};

template <class First, class Second, int Distance, class V, int N>
COBEAM_INLINE void exchange(V (&rows)[N]) noexcept {
  COBEAM_UNROLL
  for (int r = 0; r < N; ++r) {
    if (r & Distance) continue;
    const V a = rows[r], b = rows[r + Distance];
    rows[r] = shuffle<First>(a, b, std::make_integer_sequence<int, N>{});
    rows[r + Distance] = shuffle<Second>(a, b, std::make_integer_sequence<int, N>{});
  }
}

}  // namespace detail

/// Transposes N vectors of N lanes in place.
template <class V, int N, int Block = N / 2>
COBEAM_INLINE void transpose(V (&rows)[N]) noexcept {
  using namespace detail;
  if constexpr (Block == 2 && sizeof(Scalar<V>) == 4) {
    // Four floats share 128 bits, where an unzip is a single instruction.
    exchange<Unzip<N, 0>, Unzip<N, 1>, 1>(rows);
    exchange<Unzip<N, 0>, Unzip<N, 1>, 2>(rows);
  } else if constexpr (Block > 0) {
    exchange<Blocks<N, Block, 0>, Blocks<N, Block, 1>, Block>(rows);
    transpose<V, N, Block / 2>(rows);
  }
}

/// A complex matrix held as the three real matrices that three-multiplication products read.
template <class V>
struct Planes {
  V* re;
  V* im;
  V* sum;  // re + im
  Index stride;

  Planes at(Index row, Index column) const noexcept {
    const Index offset = row * stride + column;
    return {re + offset, im + offset, sum + offset, stride};
  }
};

/// Reads `count` interleaved complex numbers at `offset` of each lane's subband, times
/// `row_scale * scale[]`, into one row of `to`. Offsets, `scale` and `readable` (a subband's
/// length) count reals. Up to half a vector past the end of the row is overwritten.
template <class V, class In, class Wide>
COBEAM_INLINE void gather(const In* const (&subbands)[kLanes<V>], Index offset, Index readable,
                          Index count, const Wide* scale, Wide row_scale, Planes<V> to) noexcept {
  constexpr int N = kLanes<V>;
  using W = Vector<Wide, N>;
  for (Index m = 0; m < count; m += N / 2) {
    const Index at = offset + 2 * m;
    const W factor = load<W>(scale + 2 * m) * row_scale;
    V rows[N];
    if (at + N <= readable) [[likely]] {
      COBEAM_UNROLL
      for (int l = 0; l < N; ++l)
        rows[l] = __builtin_convertvector(load<W>(subbands[l] + at) * factor, V);
    } else {
      COBEAM_UNROLL
      for (int l = 0; l < N; ++l) {
        In padded[N] = {};
        std::copy(subbands[l] + at, subbands[l] + readable, padded);
        rows[l] = __builtin_convertvector(load<W>(padded) * factor, V);
      }
    }
    transpose(rows);
    COBEAM_UNROLL
    for (int j = 0; j < N / 2; ++j) {
      to.re[m + j] = rows[2 * j];
      to.im[m + j] = rows[2 * j + 1];
      to.sum[m + j] = rows[2 * j] + rows[2 * j + 1];
    }
  }
}

/// Writes lane l of `count` vectors, times `scale`, to `to + l * stride`, for `live` lanes.
template <class V, class Out>
COBEAM_INLINE void scatter(const V* from, Index count, double scale, Out* to, Index stride,
                           int live) noexcept {
  constexpr int N = kLanes<V>;
  // Scaled in the wider of the two types, whose range the product may need.
  using W = Vector<std::common_type_t<Scalar<V>, Out>, N>;
  // An infinite factor would turn the zeros of a silent transmitter into NaN.
  const auto factor =
      static_cast<Scalar<W>>(std::min<double>(scale, std::numeric_limits<Scalar<W>>::max()));
  Index done = 0;
  for (; done + N <= count; done += N) {
    V rows[N];
    COBEAM_UNROLL
    for (int l = 0; l < N; ++l) rows[l] = from[done + l];
    transpose(rows);
    COBEAM_UNROLL
    for (int l = 0; l < N; ++l)
      if (l < live) store(to + l * stride + done, __builtin_convertvector(rows[l], W) * factor);
  }
  for (; done < count; ++done)
    for (int l = 0; l < live; ++l) to[l * stride + done] = static_cast<Out>(from[done][l] * factor);
}

}  // namespace cobeam
