// Beams (I + G^H R^2 G)^-1 G^H R through the users' smaller system: G^H R (I + R G G^H R)^-1.
#pragma once

#include <limits>

#include "kernels/cholesky.hpp"

namespace cobeam {

/// inverse = (I + R K R)^-1 with R = diag(root), from the lower triangle of the Gram matrix K.
/// own[i] = 1 - inverse[i][i], which is what beam i delivers to its own user.
/// `upper` is the scratch of `invert_factor`.
template <class V>
void woodbury(Square<V> k, const V* root, Index n, Square<V> inverse, V* own,
              Square<V> upper) noexcept {
  using T = Scalar<V>;
  // Rounding can leave a singular K slightly indefinite, by more than the I that is added.
  constexpr T kLoading = 1 + (sizeof(T) == 8 ? 16 * std::numeric_limits<T>::epsilon() : 0);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j <= i; ++j) {
      const V scale = root[i] * root[j];
      inverse[i][j] = {k[i][j].re * scale, k[i][j].im * scale};
    }
    inverse[i][i].re = inverse[i][i].re * kLoading + 1;
  }
  cholesky(inverse, n);
  invert_factor(inverse, n, upper);
  for (Index i = 0; i < n; ++i) {
    own[i] = 1 - inverse[i][i].re;
    const auto safe = own[i] > T(0.125);
    if (all_lanes(safe)) continue;
    // The subtraction cancels for a weak user; (R K R inverse)_ii is the same number.
    V sum{};
    for (Index j = 0; j < n; ++j) {
      const Index row = std::max(i, j), column = std::min(i, j);
      sum += root[j] * (k[row][column].re * inverse[row][column].re +
                        k[row][column].im * inverse[row][column].im);
    }
    own[i] = safe ? own[i] : sum * root[i];
  }
}

/// The right-hand factor X = x + jy of `combine`, as the planes x, y - x and y + x.
template <class V>
struct Mixture {
  V* re;
  V* difference;
  V* sum;
  Index stride;

  void set(Index row, Index column, V x, V y) const noexcept {
    const Index at = row * stride + column;
    re[at] = x;
    difference[at] = y - x;
    sum[at] = y + x;
  }
};

/// Where `combine` writes: the real part of entry (m, i) is at data + row[m] + column[i], and its
/// imaginary part `imaginary` further on.
template <class Out>
struct Destination {
  Out* data;
  const Index* row;
  const Index* column;
  Index imaginary;
};

namespace detail {

template <int Beams, int Antennas, class V, class Out>
[[gnu::noinline]] void combine_tile(const Planes<V>& g, const Mixture<V>& x, Index users, Index m,
                                    Index i, const Destination<Out>& to, V* power) noexcept {
  V sum[Beams][Antennas] = {}, shared[Beams][Antennas];
  const auto each = [](auto&& visit) __attribute__((always_inline)) {
    COBEAM_UNROLL
    for (int a = 0; a < Antennas; ++a) {
      COBEAM_UNROLL
      for (int b = 0; b < Beams; ++b) visit(b, a);
    }
  };
  const auto add = [&](const V* mixture, const V* channel) __attribute__((always_inline)) {
    accumulate(sum, {mixture + i, 1, x.stride}, {channel + m, 1, g.stride}, users);
  };
  const auto write = [&](Out* data) __attribute__((always_inline)) {
    COBEAM_UNROLL
    for (int a = 0; a < Antennas; ++a) {
      Out* row = data + to.row[m + a];
      V energy = power[m + a];
      COBEAM_UNROLL
      for (int b = 0; b < Beams; ++b) {
        store(row + to.column[i + b], sum[b][a]);
        energy += sum[b][a] * sum[b][a];
      }
      power[m + a] = energy;
    }
  };
  add(x.re, g.sum);
  each([&](int b, int a) { shared[b][a] = -sum[b][a]; });
  add(x.difference, g.im);
  write(to.data);
  each([&](int b, int a) { sum[b][a] = shared[b][a]; });
  add(x.sum, g.re);
  write(to.data + to.imaginary);
}

}  // namespace detail

/// Writes G^H X, for G of `users` x `antennas` and X of `users` x `beams`, and adds the energy of
/// each of its rows to power[]. With G = a + jb and T = (a + b)^T x, the real part is
/// T + b^T (y - x) and the imaginary part a^T (y + x) - T.
template <class V, class Out>
void combine(Planes<V> g, Mixture<V> x, Index users, Index antennas, Index beams,
             Destination<Out> to, V* power, Prefetch& upcoming) noexcept {
  for_each_strip<kTileColumns>(0, antennas, [&](auto width, Index m) {
    for_each_strip<kTileRows>(0, beams, [&](auto height, Index i) {
      upcoming.lines(kTileColumns * sizeof(V) / 8);
      detail::combine_tile<decltype(height)::value, decltype(width)::value>(g, x, users, m, i, to,
                                                                            power);
    });
  });
}

}  // namespace cobeam
