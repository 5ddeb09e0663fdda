// The inverse of a Hermitian positive definite matrix A whose diagonal is about 1.
//
// It works on B = A - I. With b as row p of B, Gauss-Jordan's step on pivot p is
//   B <- B - b^H b / (1 + B_pp),
// and after all pivots B = I - A^-1. No row or column needs special treatment, and a diagonal entry
// of the inverse that is close to 1 keeps its distance from 1 to full precision.
#pragma once

#include "kernels/packing.hpp"
#include "kernels/prefetch.hpp"
#include "kernels/transpose.hpp"

namespace cobeam {

/// Pivots that are applied together, so that a row is loaded and stored once for all of them.
template <class P>
inline constexpr int kPivots = std::min(P::kUsers, 4);

/// One panel of the pivot rows, and of the same over their pivots.
template <class P>
struct PivotRows {
  Split<typename P::V> row[kPivots<P>], divided[kPivots<P>];
};

namespace detail {

/// target -= conj(factor) * divided, for a factor that is one user's entry of a `Split` panel.
template <class P, class V = typename P::V>
COBEAM_INLINE void eliminate(Split<V>& target, const typename P::Real* factor,
                             Split<V> divided) noexcept {
  const auto *re = factor, *im = factor + kLanes<V>;
  target.re = P::template multiply_add<-1>(target.re, re, divided.re);
  target.im = P::template multiply_add<-1>(target.im, re, divided.im);
  target.re = P::template multiply_add<-1>(target.re, im, divided.im);
  target.im = P::template multiply_add<+1>(target.im, im, divided.re);
}

/// One panel of each pivot row as the pivots before it leave it. `own` is the panel that holds the
/// pivots, from its user `first` on; reciprocal(q) gives 1 over pivot q once `out` has row q.
template <class P, class Reciprocal, class V = typename P::V>
COBEAM_INLINE void find_pivot_rows(const Split<V>* rows, const PivotRows<P>& own, Index first,
                                   Reciprocal reciprocal, PivotRows<P>& out) noexcept {
  Split<V> divided[kPivots<P>];
  COBEAM_UNROLL
  for (int q = 0; q < kPivots<P>; ++q) {
    Split<V> row = rows[q];
    COBEAM_UNROLL
    for (int t = 0; t < q; ++t) {
      const auto* factor = P::entry_of(own.row[t].re, first + q);
      eliminate<P>(row, factor, divided[t]);
    }
    out.row[q] = row;
    const V factor = reciprocal(q);
    out.divided[q] = divided[q] = {row.re * factor, row.im * factor};
  }
}

template <class P, class V = typename P::V>
void conjugate_transpose(const Split<V>* from, Split<V>* to) noexcept {
#pragma GCC unroll 1
  for (V Split<V>::* part : {&Split<V>::re, &Split<V>::im}) {
    const V sign = splat<V>(part == &Split<V>::re ? 1 : -1);
    V rows[P::kUsers];
    COBEAM_UNROLL
    for (int r = 0; r < P::kUsers; ++r) rows[r] = from[r].*part;
    transpose(rows);
    COBEAM_UNROLL
    for (int r = 0; r < P::kUsers; ++r) to[r].*part = rows[r] * sign;
  }
}

}  // namespace detail

/// Turns the `wanted` rows and columns of B = A - I into those of I - A^-1, while fetching
/// `upcoming`. The rest of the diagonal ends up as 1 - 1 / pivot, which is no further from 0. Rows
/// and columns from `size` on must be zero. `pivots` is scratch with an entry per panel. In double
/// precision no pivot is taken as less than `least_pivot`; in single precision a pivot that
/// rounding ruins leaves a huge diagonal.
template <class P, class V = typename P::V>
void invert_near_identity(ByPanel<Split<V>> b, Index size, PanelRange wanted, PivotRows<P>* pivots,
                          double least_pivot, Upcoming upcoming) noexcept {
  constexpr int U = P::kUsers, K = kPivots<P>, kRows = kRegisters >= 32 ? K : 2;
  const Index rows = round_up(size, K), panels = divide_up(size, U);
  Prefetch ahead(upcoming);
  // The wanted rows are the last pivots, and any other row is dropped once it has been one.
  const Index wanted_first = wanted.first * U, wanted_end = std::min(wanted.end * U, rows);
  const Index unwanted = rows - (wanted_end - wanted_first);
  const auto row_at = [&](Index turn) {
    return turn + wanted_end - (turn + wanted_end < rows ? 0 : rows);
  };
  for (Index step = 0; step < rows; step += K) {
    const Index pivot = row_at(step), dropped = std::min(step, unwanted);
    const Index home = pivot / U, first = pivot % U;
    PivotRows<P>& own = pivots[home];
    V reciprocals[K];
    const auto divide = [&](int q) __attribute__((always_inline)) {
      V value = 1 + P::of_user(own.row[q].re, first + q);
      if constexpr (sizeof(typename P::Real) == 8) value = at_least(value, splat<V>(least_pivot));
      return reciprocals[q] = 1 / value;
    };
    const auto recall = [&](int q) __attribute__((always_inline)) { return reciprocals[q]; };
    detail::find_pivot_rows<P>(b[home] + pivot, own, first, divide, own);
    for (Index panel = 0; panel < panels; ++panel)
      if (panel != home)
        detail::find_pivot_rows<P>(b[panel] + pivot, own, first, recall, pivots[panel]);

    for (Index panel = 0; panel < panels; ++panel) {
      Split<V> divided[K];
      COBEAM_UNROLL
      for (int q = 0; q < K; ++q) divided[q] = pivots[panel].divided[q];
      // Rows go in the order of their turns as pivots, so that the next pivots can start early.
      for (Index done = 0, turn = step + K; done < rows - dropped; done += kRows, turn += kRows) {
        if (turn == rows) turn = dropped;
        const Index row = row_at(turn);
        const auto at = static_cast<std::size_t>(row);
        const auto* factors = opaque(P::entry_of(pivots[at / U].row[0].re, at % U));
        Split<V>*entries = b[panel] + row, updated[kRows];
        COBEAM_UNROLL
        for (int r = 0; r < kRows; ++r) updated[r] = entries[r];
        COBEAM_UNROLL
        for (int q = 0; q < K; ++q) {
          if (q % 2 == 0) ahead.step<kRegisters >= 32 ? 4 : 1>();
          COBEAM_UNROLL
          for (int r = 0; r < kRows; ++r) {
            const int offset = 2 * q * kLanes<V> + r * P::kSubbands;
            detail::eliminate<P>(updated[r], factors + offset, divided[q]);
          }
        }
        COBEAM_UNROLL
        for (int r = 0; r < kRows; ++r) entries[r] = updated[r];
      }
    }
  }
  for (Index panel = wanted.first; panel < wanted.end && unwanted > 0; ++panel)
    for (Index other = 0; other < panels; ++other)
      if (!wanted.holds(other))
        detail::conjugate_transpose<P>(b[other] + panel * U, b[panel] + other * U);
}

}  // namespace cobeam
