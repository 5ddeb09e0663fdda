// For tests and benchmarks alone: the lane kernels on plain arrays, and this core's peak.
#pragma once

#include <complex>

#include "kernels/simd.hpp"

namespace cobeam::probes {

Index vector_bytes() noexcept;

/// For G of (users, antennas), writes K = G G^H, I - (I + K - diag(K))^-1, and G^H times that.
template <class T>
void slot_kernels(const std::complex<T>* g, Index users, Index antennas, std::complex<T>* gram,
                  std::complex<T>* inverse, std::complex<T>* beams);

/// The packed factor of `cholesky`, as (n, n).
void cholesky_factor(const std::complex<double>* a, Index n, std::complex<double>* factor);

/// Single-precision multiply-adds a second, in registers, over a fraction of a millisecond.
double multiply_add_rate() noexcept;

}  // namespace cobeam::probes
