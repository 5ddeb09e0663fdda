// The Gram matrix K = G G^H in two real multiplications per complex one.
//
// Re K is symmetric and Im K antisymmetric, so the real matrix Z = Re K + Im K holds both. With
// G = a + jb it is Z = a (a - b)^T + b (a + b)^T, and K = (Z + Z^T) / 2 + j (Z - Z^T) / 2.
//
// Two blocks of Z that mirror each other take three products between them, and not four. With
// S = (a1 + b1) (a2 + b2)^T, they are Z12 = S - 2 a1 b2^T and Z21^T = S - 2 b1 a2^T.
#pragma once

#include "kernels/packing.hpp"
#include "kernels/prefetch.hpp"
#include "kernels/transpose.hpp"

namespace cobeam {
namespace detail {

template <class P, int Panels>
inline constexpr int kGramRows = std::min(P::kUsers, kRegisters / 2 / Panels);

/// The rows of Z from user `user` of panel `left` on, in the columns of the panels from `right` on.
template <class P, int Panels, class V = typename P::V>
[[gnu::noinline]] void gram_tile(ByPanel<WithSum<V>> g, Index antennas, Index left, Index user,
                                 Index right, ByPanel<V> z, Prefetch& upcoming) noexcept {
  constexpr int kRows = kGramRows<P, Panels>;
  // Fewer than eight sums would wait for each other, so the two terms then get one each.
  constexpr int kTerms = kRows * Panels < 8 ? 2 : 1;
  constexpr int kAntennasAtOnce = P::kTilePanels == 1 ? 2 : 4;
  V sums[kTerms][kRows][Panels] = {};
  Prefetch ahead = upcoming;
  const typename P::Real* rows = P::entry_of(g[left]->re, user);
  const WithSum<V>* columns = g[right];
  const auto add_antenna = [&]() COBEAM_INLINE_LAMBDA {
    V difference[Panels], sum[Panels];
    COBEAM_UNROLL
    for (int c = 0; c < Panels; ++c) {
      const WithSum<V>& column = columns[c * g.stride];
      difference[c] = column.re - column.im;
      sum[c] = column.sum;
    }
    COBEAM_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const V re = P::broadcast(rows + r * P::kSubbands);
      COBEAM_UNROLL
      for (int c = 0; c < Panels; ++c) add_in_place<P>(sums[0][r][c], re, difference[c]);
    }
    COBEAM_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const V im = P::broadcast(rows + kLanes<V> + r * P::kSubbands);
      COBEAM_UNROLL
      for (int c = 0; c < Panels; ++c) add_in_place<P>(sums[kTerms - 1][r][c], im, sum[c]);
    }
    ++columns;
    rows += 3 * kLanes<V>;
  };
  Index left_over = antennas;
  for (; left_over >= kAntennasAtOnce; left_over -= kAntennasAtOnce, rows = opaque(rows)) {
    ahead.step<P::kTilePanels == 1 ? 2 * kAntennasAtOnce : 4 / Panels>();
    COBEAM_UNROLL
    for (int a = 0; a < kAntennasAtOnce; ++a) add_antenna();
  }
#pragma GCC unroll 1
  for (; left_over > 0; --left_over) add_antenna();
  upcoming = ahead;
  COBEAM_UNROLL
  for (int r = 0; r < kRows; ++r) {
    COBEAM_UNROLL
    for (int c = 0; c < Panels; ++c)
      z[right + c][left * P::kUsers + user + r] =
          kTerms == 1 ? sums[0][r][c] : sums[0][r][c] + sums[kTerms - 1][r][c];
  }
}

/// sums += plane `Left` of some rows of G times plane `Right` of some panels, transposed.
template <class P, int Left, int Right, int Rows, int Panels, class V = typename P::V>
COBEAM_INLINE void add_plane_product(const typename P::Real* rows, ByPanel<WithSum<V>> g,
                                     Index antennas, V (&sums)[Rows][Panels],
                                     Prefetch& ahead) noexcept {
  const V* columns = &g[0]->re + Right;
  rows += Left * kLanes<V>;
  const auto add_antenna = [&]() COBEAM_INLINE_LAMBDA {
    V column[Panels];
    COBEAM_UNROLL
    for (int c = 0; c < Panels; ++c) column[c] = columns[3 * c * g.stride];
    COBEAM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const V entry = P::broadcast(rows + r * P::kSubbands);
      COBEAM_UNROLL
      for (int c = 0; c < Panels; ++c) add_in_place<P>(sums[r][c], entry, column[c]);
    }
    columns += 3;
    rows += 3 * kLanes<V>;
  };
  for (; antennas >= 4; antennas -= 4, rows = opaque(rows)) {
    ahead.step<P::kTilePanels == 1 ? 4 : 1>();
    COBEAM_UNROLL
    for (int a = 0; a < 4; ++a) add_antenna();
  }
#pragma GCC unroll 1
  for (; antennas > 0; --antennas) add_antenna();
}

/// What `gram_tile` gives, and in the place of its mirror image the transposes of that one's
/// squares.
template <class P, class V = typename P::V>
[[gnu::noinline]] void mirrored_tiles(ByPanel<WithSum<V>> g, Index antennas, Index left, Index user,
                                      Index right, ByPanel<V> z, Prefetch& upcoming) noexcept {
  constexpr int kPanels = P::kTilePanels, kRows = kGramRows<P, kPanels>, U = P::kUsers;
  constexpr int kRe = 0, kIm = 1, kSum = 2;
  Prefetch ahead = upcoming;
  const auto* const rows = P::entry_of(g[left]->re, user);
  const ByPanel<WithSum<V>> columns{g[right], g.stride};
  V sums[kRows][kPanels] = {};
  const auto for_each_sum = [&](auto visit) COBEAM_INLINE_LAMBDA {
    COBEAM_UNROLL
    for (int i = 0; i < kRows * kPanels; ++i) {
      const int r = i / kPanels, c = i % kPanels;
      visit(sums[r][c], z[right + c][left * U + user + r], z[left][(right + c) * U + user + r]);
    }
  };
  add_plane_product<P, kSum, kSum>(rows, columns, antennas, sums, ahead);
  for_each_sum([](V& sum, V&, V& mirror) { mirror = sum *= -0.5f; });
  add_plane_product<P, kRe, kIm>(rows, columns, antennas, sums, ahead);
  for_each_sum([](V& sum, V& direct, V& mirror) { direct = -2 * std::exchange(sum, mirror); });
  add_plane_product<P, kIm, kRe>(rows, columns, antennas, sums, ahead);
  for_each_sum([](V& sum, V&, V& mirror) { mirror = -2 * sum; });
  upcoming = ahead;
}

template <class P, class V = typename P::V>
[[gnu::noinline]] void transpose_square(V* square) noexcept {
  V rows[P::kUsers];
  COBEAM_UNROLL
  for (int r = 0; r < P::kUsers; ++r) rows[r] = square[r];
  transpose(rows);
  COBEAM_UNROLL
  for (int r = 0; r < P::kUsers; ++r) square[r] = rows[r];
}

}  // namespace detail

/// Z of a channel G with `panels` panels of users, while fetching `upcoming`.
template <class P, class V = typename P::V>
void folded_gram(ByPanel<WithSum<V>> g, Index panels, Index antennas, ByPanel<V> z,
                 Upcoming upcoming) noexcept {
  constexpr int kWide = detail::kGramRows<P, P::kTilePanels>, kNarrow = detail::kGramRows<P, 1>;
  const Index paired = panels / P::kTilePanels * P::kTilePanels;
  constexpr Index kLeastToShare = 32;  // antennas; with fewer, three loops cost more than they save
  const bool shares = antennas >= kLeastToShare;
  Prefetch ahead(upcoming);
  for (Index left = 0; left < panels; ++left) {
    for (Index right = 0; right < paired; right += P::kTilePanels) {
      const bool has_mirror =
          shares && left < paired && (left < right || left >= right + P::kTilePanels);
      if (has_mirror && left > right) continue;
      for (Index user = 0; user < P::kUsers; user += kWide)
        if (has_mirror)
          detail::mirrored_tiles<P>(g, antennas, left, user, right, z, ahead);
        else
          detail::gram_tile<P, P::kTilePanels>(g, antennas, left, user, right, z, ahead);
      for (Index c = right; has_mirror && c < right + P::kTilePanels; ++c)
        detail::transpose_square<P>(z[left] + c * P::kUsers);
    }
    for (Index user = 0; paired < panels && user < P::kUsers; user += kNarrow)
      detail::gram_tile<P, 1>(g, antennas, left, user, paired, z, ahead);
  }
}

/// out[row] = G d^H for one panel d, which holds re - im in place of each sum. With G = a + jb and
/// d = x + jy, the real part is a x + b y, and the imaginary part (a + b) (x - y) - a x + b y.
template <class P, class V = typename P::V>
[[gnu::noinline]] void cross_gram(ByPanel<WithSum<V>> g, Index panels, Index antennas,
                                  WithSum<V>* d, Split<V>* out, Prefetch& upcoming) noexcept {
  constexpr int kRows = detail::kGramRows<P, 1>, kRe = 0, kIm = 1, kSum = 2;
  Prefetch ahead = upcoming;
  for (Index row = 0; row < panels * P::kUsers; row += kRows, out += kRows) {
    const auto* const rows = P::entry_of(g[row / P::kUsers]->re, row % P::kUsers);
    V sums[kRows][1] = {};
    const auto for_each_sum = [&](auto visit) COBEAM_INLINE_LAMBDA {
      COBEAM_UNROLL
      for (int r = 0; r < kRows; ++r) visit(sums[r][0], out[r]);
    };
    detail::add_plane_product<P, kRe, kRe>(rows, {d, 0}, antennas, sums, ahead);
    for_each_sum([](V& sum, Split<V>& to) { to.im = sum; });
    detail::add_plane_product<P, kIm, kIm>(rows, {d, 0}, antennas, sums, ahead);
    for_each_sum([](V& sum, Split<V>& to) { to.re = sum, sum -= 2 * to.im; });
    detail::add_plane_product<P, kSum, kSum>(rows, {d, 0}, antennas, sums, ahead);
    for_each_sum([](V& sum, Split<V>& to) { to.im = sum; });
  }
  upcoming = ahead;
}

/// One panel of the diagonal of a matrix, where entry(r) is row r of that panel's own square.
template <class P, class Entry>
COBEAM_INLINE typename P::V diagonal_of(Entry entry) noexcept {
  typename P::V diagonal = entry(0);
  COBEAM_UNROLL
  for (int r = 1; r < P::kUsers; ++r) diagonal = P::is_user(r) ? entry(r) : diagonal;
  return diagonal;
}

/// out = S K S with S = diag(scale), and with `diagonal` in place of its own diagonal.
template <class P, class V = typename P::V>
void unfold_gram(ByPanel<V> z, Index panels, const V* scale, const V* diagonal,
                 ByPanel<Split<V>> out) noexcept {
  constexpr int U = P::kUsers;
  for (Index column = 0; column < panels; ++column)
    for (Index row = 0; row < panels; ++row) {
      V mirrored[U];
      COBEAM_UNROLL
      for (int r = 0; r < U; ++r) mirrored[r] = z[row][column * U + r];
      transpose(mirrored);
      const V half = scale[column] * typename P::Real(0.5);
      const V* direct = z[column] + row * U;
      Split<V>* to = out[column] + row * U;
      COBEAM_UNROLL
      for (int r = 0; r < U; ++r) {
        const V factor = half * P::of_user(scale[row], r), entry = direct[r];
        to[r] = {(entry + mirrored[r]) * factor, (entry - mirrored[r]) * factor};
      }
      if (row != column) continue;
      COBEAM_UNROLL
      for (int r = 0; r < U; ++r) to[r].re = P::is_user(r) ? diagonal[row] : to[r].re;
    }
}

}  // namespace cobeam
