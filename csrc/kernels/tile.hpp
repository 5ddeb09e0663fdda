// The register tile under the dense kernels.
#pragma once

#include "kernels/simd.hpp"

namespace cobeam {

// A tile's accumulators, one vector per column and one for the row must all fit in registers.
inline constexpr int kTileRows = 4;
#if defined(__AVX512F__) || defined(__aarch64__)
inline constexpr int kTileColumns = 4;
#else
inline constexpr int kTileColumns = 3;
#endif

/// A real matrix as a tile reads it: element (i, t) is data[i * across + t * along].
template <class V>
struct Operand {
  const V* data;
  Index across, along;
};

/// sum[r][c] += a(r, t) * b(c, t) for t below `steps`, which is at least 1.
template <int Rows, int Columns, class V>
COBEAM_INLINE void accumulate(V (&sum)[Rows][Columns], Operand<V> a, Operand<V> b,
                              Index steps) noexcept {
  if (steps < 1) __builtin_unreachable();
#pragma GCC unroll 4
  for (Index t = 0; t < steps; ++t) {
    V column[Columns];
    COBEAM_UNROLL
    for (int c = 0; c < Columns; ++c) column[c] = b.data[c * b.across];
    COBEAM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const V row = a.data[r * a.across];
      COBEAM_UNROLL
      for (int c = 0; c < Columns; ++c) sum[r][c] += row * column[c];
    }
    a.data += a.along;
    b.data += b.along;
  }
}

/// Covers [begin, end) with strips of at most `Width`, calling visit(width constant, start).
/// Avoids leaving a strip of one, which has too few accumulators to hide their latency.
template <int Width, class Visit>
COBEAM_INLINE void for_each_strip(Index begin, Index end, Visit&& visit) noexcept {
  for (; end - begin >= Width && (Width < 3 || end - begin != Width + 1); begin += Width)
    visit(std::integral_constant<int, Width>{}, begin);
  if constexpr (Width > 1)
    if (begin < end) for_each_strip<Width - 1>(begin, end, visit);
}

/// Asks for memory a few lines at a time, so that it arrives during arithmetic.
struct Prefetch {
  struct Range {
    const char* next = nullptr;
    const char* end = nullptr;
  } ranges[2];

  COBEAM_INLINE void lines(int count) noexcept {
    for (Range& range : ranges) {
      if (range.end - range.next < 64 * count) continue;
      COBEAM_UNROLL
      for (int i = 0; i < count; ++i) __builtin_prefetch(range.next + 64 * i, 0, 2);
      range.next += 64 * count;
    }
  }
};

}  // namespace cobeam
