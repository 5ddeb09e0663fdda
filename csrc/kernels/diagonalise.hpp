// Eigenvectors of a small Hermitian matrix, without allocation.
#pragma once

#include <algorithm>

#include "kernels/complex.hpp"

namespace cobeam {

/// Cyclic Jacobi on the row-major n x n matrix `a`, whose diagonal ends up as the eigenvalues.
/// Row r of `vectors` becomes the eigenvector of a[r][r]. An entry counts as zero below
/// `tolerance` times the geometric mean of its two diagonal entries.
inline void diagonalise(Complex* a, Complex* vectors, Index n, double tolerance = 1e-15) noexcept {
  std::fill_n(vectors, n * n, Complex{});
  for (Index i = 0; i < n; ++i) vectors[i * n + i] = 1;
  bool rotated = true;
  for (int sweep = 0; sweep < 30 && rotated; ++sweep) {
    rotated = false;
    for (Index p = 0; p < n; ++p)
      for (Index q = p + 1; q < n; ++q) {
        const Complex off = a[p * n + q];
        const double first = a[p * n + p].real(), second = a[q * n + q].real();
        if (!(squared(off) > tolerance * tolerance * std::abs(first * second))) continue;
        rotated = true;
        const double half_gap = (second - first) / 2;
        // The tangent of the rotation over |off|.
        const double tangent =
            1 / (half_gap + std::copysign(std::sqrt(half_gap * half_gap + squared(off)), half_gap));
        const double c = 1 / std::sqrt(1 + tangent * tangent * squared(off));
        const Complex s = c * tangent * off;
        for (Index t = 0; t < n; ++t) {
          const Complex x = a[p * n + t], y = a[q * n + t];
          a[p * n + t] = c * x - times(s, y);
          a[q * n + t] = times(std::conj(s), x) + c * y;
          const Complex u = vectors[p * n + t], v = vectors[q * n + t];
          vectors[p * n + t] = c * u - times(std::conj(s), v);
          vectors[q * n + t] = times(s, u) + c * v;
        }
        for (Index t = 0; t < n; ++t) {
          a[t * n + p] = std::conj(a[p * n + t]);
          a[t * n + q] = std::conj(a[q * n + t]);
        }
        a[p * n + p] = first - tangent * squared(off);
        a[q * n + q] = second + tangent * squared(off);
        a[p * n + q] = a[q * n + p] = 0;
      }
  }
}

}  // namespace cobeam
