// Transposing a square of numbers that is held in registers.
#pragma once

#include "kernels/simd.hpp"

namespace cobeam {
namespace detail {

/// The even (or odd) blocks of `Block` lanes of a and b, alternating.
template <int N, int Block, int Odd>
struct Blocks {
  static constexpr int at(int l) { return ((l & Block) ? N + l - Block : l) + Odd * Block; }
};

/// Within each four units of `Unit` lanes, the even (or odd) units of a and then of b.
template <int N, int Unit, int Odd>
struct Unzip {
  static constexpr int at(int l) {
    const int unit = l / Unit;
    return ((unit & 2) ? N : 0) + ((unit & ~3) + 2 * (unit & 1) + Odd) * Unit + l % Unit;
  }
};

template <class First, class Second, int Distance, class V, int Rows>
COBEAM_INLINE void exchange(V (&rows)[Rows]) noexcept {
  COBEAM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    if (r & Distance) continue;
    const V a = rows[r], b = rows[r + Distance];
    rows[r] = shuffle<First>(a, b);
    rows[r + Distance] = shuffle<Second>(a, b);
  }
}

}  // namespace detail

/// Transposes in place a square whose entries are lanes / Rows neighbouring lanes each.
template <class V, int Rows, int Block = kLanes<V> / 2>
COBEAM_INLINE void transpose(V (&rows)[Rows]) noexcept {
  using namespace detail;
  constexpr int N = kLanes<V>, kEntry = N / Rows, kBytes = Block * sizeof(Scalar<V>);
  if constexpr (Block >= 2 * kEntry && (kBytes == 8 || kBytes == 32)) {
    // Among the four floats of 128 bits, or the four quarters of 512, an unzip is one instruction.
    constexpr int kUnit = Block / 2;
    exchange<Unzip<N, kUnit, 0>, Unzip<N, kUnit, 1>, kUnit / kEntry>(rows);
    exchange<Unzip<N, kUnit, 0>, Unzip<N, kUnit, 1>, Block / kEntry>(rows);
    transpose<V, Rows, Block / 4>(rows);
  } else if constexpr (Block >= kEntry) {
    exchange<Blocks<N, Block, 0>, Blocks<N, Block, 1>, Block / kEntry>(rows);
    transpose<V, Rows, Block / 2>(rows);
  }
}

/// Entry r of the result is the sum of the entries of rows[r], where an entry is lanes / Rows
/// neighbouring lanes. The rows are used up.
template <class V, int Rows, int Block = kLanes<V> / 2>
COBEAM_INLINE V sum_each(V (&rows)[Rows]) noexcept {
  using namespace detail;
  constexpr int kHalf = Block * Rows / kLanes<V>;
  if constexpr (kHalf == 0) {
    return rows[0];
  } else {
    COBEAM_UNROLL
    for (int r = 0; r < kHalf; ++r)
      rows[r] = shuffle<Blocks<kLanes<V>, Block, 0>>(rows[r], rows[r + kHalf]) +
                shuffle<Blocks<kLanes<V>, Block, 1>>(rows[r], rows[r + kHalf]);
    return sum_each<V, Rows, Block / 2>(rows);
  }
}

}  // namespace cobeam
