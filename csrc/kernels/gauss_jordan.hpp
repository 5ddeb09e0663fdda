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

/// The rows of the pivots from user `first` of panel `home` on, in every panel.
template <class P, class V = typename P::V>
COBEAM_INLINE void find_pivots(ByPanel<Split<V>> b, Index panels, Index home, Index first,
                               double least_pivot, PivotRows<P>* pivots) noexcept {
  const Index row = home * P::kUsers + first;
  PivotRows<P>& own = pivots[home];
  V reciprocals[kPivots<P>];
  const auto divide = [&](int q) COBEAM_INLINE_LAMBDA {
    V value = 1 + P::of_user(own.row[q].re, first + q);
    if constexpr (sizeof(typename P::Real) == 8) value = at_least(value, splat<V>(least_pivot));
    return reciprocals[q] = 1 / value;
  };
  const auto recall = [&](int q) COBEAM_INLINE_LAMBDA { return reciprocals[q]; };
  find_pivot_rows<P>(b[home] + row, own, first, divide, own);
  for (Index panel = 0; panel < panels; ++panel)
    if (panel != home) find_pivot_rows<P>(b[panel] + row, own, first, recall, pivots[panel]);
}

/// Applies the pivots to the first `count` rows of one square of B, from row `row` round to the one
/// before it. `factors` are the pivot rows in the panel of the square's rows, `own` in its
/// columns'. `ahead` takes steps of so many `Lines`.
template <class P, int Lines, class V = typename P::V>
COBEAM_INLINE void update_square(Split<V>* square, Index row, Index count,
                                 const PivotRows<P>& factors, const PivotRows<P>& own,
                                 Prefetch& ahead) noexcept {
  constexpr int K = kPivots<P>, kRows = kRegisters >= 32 ? K : 2;
  Split<V> divided[K];
  COBEAM_UNROLL
  for (int q = 0; q < K; ++q) divided[q] = own.divided[q];
#pragma GCC unroll 1
  for (Index done = 0; done < count; done += kRows, row += kRows) {
    if (row == count) row = 0;
    const auto* factor = opaque(P::entry_of(factors.row[0].re, row));
    Split<V>*entries = square + row, updated[kRows];
    COBEAM_UNROLL
    for (int r = 0; r < kRows; ++r) updated[r] = entries[r];
    COBEAM_UNROLL
    for (int q = 0; q < K; ++q) {
      if (kRegisters >= 32 || q % 2 == 0) ahead.step<Lines>();
      COBEAM_UNROLL
      for (int r = 0; r < kRows; ++r)
        eliminate<P>(updated[r], factor + 2 * q * kLanes<V> + r * P::kSubbands, divided[q]);
    }
    COBEAM_UNROLL
    for (int r = 0; r < kRows; ++r) entries[r] = updated[r];
  }
}

template <class P, class V = typename P::V>
COBEAM_INLINE void conjugate_transpose(const Split<V>* from, Split<V>* to) noexcept {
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
  constexpr int U = P::kUsers, K = kPivots<P>;
  const Index rows = round_up(size, K), panels = divide_up(size, U);
  Prefetch ahead(upcoming);
  // Panels take turns to hold the pivots, the wanted ones last. B is Hermitian, so only the squares
  // whose rows' turn is no earlier than their columns' are kept up, and a panel's rows are dropped
  // after its turn unless they are wanted.
  const Index first_wanted = panels - (wanted.end - wanted.first);
  const auto panel_at = [&](Index turn) {
    return turn + wanted.end - (turn + wanted.end < panels ? 0 : panels);
  };
  const auto rows_of = [&](Index panel) {
    return U == K ? U : std::min<Index>(rows - panel * U, U);
  };
  const auto mirror = [&](Index row, Index column) __attribute__((noinline)) {
    detail::conjugate_transpose<P>(b[column] + row * U, b[row] + column * U);
  };
  for (Index turn = 0; turn < panels; ++turn) {
    const Index home = panel_at(turn);
    for (Index later = turn + 1; later < panels && turn > 0; ++later) mirror(panel_at(later), home);
    for (Index first = 0; first < rows_of(home); first += K) {
      detail::find_pivots<P>(b, panels, home, first, least_pivot, pivots);
      const bool more_pivots = first + K < rows_of(home);
      for (Index row_turn = std::min(turn, first_wanted); row_turn < panels; ++row_turn) {
        const Index row = panel_at(row_turn);
        const bool at_home = row_turn == turn,
                   dropped = at_home && !more_pivots && turn < first_wanted;
        // The next pivots' rows come first, so that their chain of divisions can start early.
        const Index start = at_home ? first + K : 0,
                    end = at_home && more_pivots ? panels : row_turn + 1;
        for (Index column_turn = dropped ? turn : 0; column_turn < end; ++column_turn) {
          const Index column = panel_at(column_turn);
          // Fetching more than it must at a time would make it wait for memory.
          if (panels == 1)
            detail::update_square<P, 2>(b[column] + row * U, start, rows_of(row), pivots[row],
                                        pivots[column], ahead);
          else
            detail::update_square<P, 1>(b[column] + row * U, start, rows_of(row), pivots[row],
                                        pivots[column], ahead);
        }
      }
    }
  }
  for (Index turn = first_wanted; turn < panels; ++turn)
    for (Index earlier = 0; earlier < turn; ++earlier) mirror(panel_at(turn), panel_at(earlier));
}

}  // namespace cobeam
