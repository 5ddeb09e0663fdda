// The lane kernels on plain arrays, and this core's peak, as each instruction set builds them.
#pragma once

#include <complex>

#include "kernels/simd.hpp"

namespace cobeam::probes {

Index vector_bytes() noexcept;

/// For G of (lanes, users, antennas) and R = diag(root), writes for each lane: the lower triangle
/// of G G^H, N = (I + R G G^H R)^-1, 1 - diag(N), and G^H R N.
template <class T>
void woodbury_beams(const std::complex<T>* g, const T* root, Index users, Index antennas,
                    std::complex<T>* gram, std::complex<T>* inverse, T* own,
                    std::complex<T>* beams);

/// The packed factor of `cholesky`, as (lanes, n, n) and the same in each.
void cholesky_factor(const std::complex<double>* a, Index n, std::complex<double>* factor);

/// Single-precision multiply-adds a second, in registers, over a fraction of a millisecond.
double multiply_add_rate() noexcept;

}  // namespace cobeam::probes
