// Cholesky factorisation and inversion of Hermitian positive definite matrices.
#pragma once

#include "kernels/simd.hpp"

namespace cobeam {

/// A square complex matrix in each lane, row-major.
template <class V>
struct Square {
  Split<V>* data;
  Index stride;

  Split<V>* operator[](Index row) const noexcept { return data + row * stride; }
};

namespace detail {

/// Covers [begin, end) with strips of at most `Width`, calling visit(width constant, start).
/// Avoids leaving a strip of one, which has too few accumulators to hide their latency.
template <int Width, class Visit>
COBEAM_INLINE void for_each_strip(Index begin, Index end, Visit&& visit) noexcept {
  for (; end - begin >= Width && (Width < 3 || end - begin != Width + 1); begin += Width)
    visit(std::integral_constant<int, Width>{}, begin);
  if constexpr (Width > 1)
    if (begin < end) for_each_strip<Width - 1>(begin, end, visit);
}

/// For each row i of `a` in [begin, end), calls take(i, sum of a[i][t] conj(x[t])) over t in
/// [from(first row of the strip), to).
template <class V, class From, class Take>
COBEAM_INLINE void row_products(Square<V> a, Index begin, Index end, const Split<V>* x, From from,
                                Index to, Take take) noexcept {
  for_each_strip<4>(begin, end, [&](auto height, Index i) {
    constexpr int kRows = decltype(height)::value;
    V re[kRows] = {}, im[kRows] = {};
    for (Index t = from(i); t < to; ++t) {
      const V xr = x[t].re, xi = x[t].im;
      COBEAM_UNROLL
      for (int r = 0; r < kRows; ++r) {
        const V ar = a[i + r][t].re, ai = a[i + r][t].im;
        re[r] += ar * xr;
        im[r] += ai * xr;
        re[r] += ai * xi;
        im[r] -= ar * xi;
      }
    }
    COBEAM_UNROLL
    for (int r = 0; r < kRows; ++r) take(i + r, Split<V>{re[r], im[r]});
  });
}

}  // namespace detail

/// Replaces the lower triangle of `a` by L, where a = L L^H. The diagonal gets 1 / L_jj.
/// A lane that is not positive definite turns into NaN.
template <class V>
void cholesky(Square<V> a, Index n) noexcept {
  for (Index j = 0; j < n; ++j) {
    // The diagonal is kept up to date, so its root is under way while the column is summed.
    const V pivot = 1 / square_root(a[j][j].re);
    a[j][j] = {pivot, V{}};
    detail::row_products(
        a, j + 1, n, a[j], [](Index) { return Index{0}; }, j,
        [&](Index i, Split<V> sum) {
          const Split<V> entry{(a[i][j].re - sum.re) * pivot, (a[i][j].im - sum.im) * pivot};
          a[i][j] = entry;
          a[i][i].re -= squared(entry);
        });
  }
}

/// Replaces x by a^-1 x, for a matrix so small that it may stay in registers. It uses the lower
/// triangle up, and takes no pivot as less than `least_pivot`.
template <class V>
COBEAM_INLINE void solve_small(Square<V> a, Index n, Split<V>* x, double least_pivot) noexcept {
  for (Index p = 0; p < n; ++p) {
    const V reciprocal = a[p][p].re = 1 / at_least(a[p][p].re, splat<V>(least_pivot));
    for (Index i = p + 1; i < n; ++i) {
      const Split<V> factor = scaled(a[i][p], -reciprocal);
      x[i] = multiply_add(x[i], factor, x[p]);
      for (Index j = p + 1; j <= i; ++j)
        a[i][j] = multiply_add(a[i][j], factor, conjugate(a[j][p]));
    }
  }
  for (Index p = n - 1; p >= 0; --p) {
    for (Index i = p + 1; i < n; ++i) x[p] = x[p] - conjugate(a[i][p]) * x[i];
    x[p] = scaled(x[p], a[p][p].re);
  }
}

/// Replaces the result of `cholesky` by the whole inverse of the matrix that was factorised.
/// `upper` is scratch whose part below the diagonal must be zero, and stays so.
template <class V>
void invert_factor(Square<V> a, Index n, Square<V> upper) noexcept {
  // U = L^-H a column at a time, and then the inverse U U^H.
  for (Index j = 0; j < n; ++j) {
    const V pivot = -a[j][j].re;
    detail::row_products(
        upper, 0, j, a[j], [](Index i) { return i; }, j,
        [&](Index i, Split<V> sum) { upper[i][j] = {sum.re * pivot, sum.im * pivot}; });
    upper[j][j] = a[j][j];
  }
  for (Index j = 0; j < n; ++j)
    detail::row_products(
        upper, 0, j + 1, upper[j], [j](Index) { return j; }, n,
        [&](Index i, Split<V> sum) {
          a[i][j] = sum;
          a[j][i] = {sum.re, -sum.im};
        });
}

}  // namespace cobeam
