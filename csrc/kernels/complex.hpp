// Loops over plain complex vectors in double precision.
#pragma once

#include <complex>
#include <span>

#include "kernels/simd.hpp"

namespace cobeam {

using Complex = std::complex<double>;

/// a * b without the infinity checks of operator*, which keep loops from being vectorised.
COBEAM_INLINE Complex times(Complex a, Complex b) noexcept {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

COBEAM_INLINE double squared(Complex z) noexcept {
  return z.real() * z.real() + z.imag() * z.imag();
}

inline double squared_norm(std::span<const Complex> x) noexcept {
  double sum = 0;
  for (const Complex z : x) sum += squared(z);
  return sum;
}

/// y += a * x over n entries.
template <class T>
COBEAM_INLINE void add_scaled(Complex* __restrict y, Complex a, const std::complex<T>* __restrict x,
                              Index n) noexcept {
  for (Index i = 0; i < n; ++i) y[i] += times(a, Complex(x[i]));
}

}  // namespace cobeam
