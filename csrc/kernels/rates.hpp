// What users receive from a precoder, and the rate that it gives them.
#pragma once

#include <numbers>

#include "kernels/complex.hpp"

namespace cobeam {

/// received[i] += sum over antennas m in [begin, end) of h[m] v[m][i], for one user's channel `h`
/// and a row-major (antennas, users) precoder.
template <class H>
void add_received(const std::complex<H>* h, const Complex* v, Index begin, Index end, Index users,
                  Complex* received) noexcept {
  constexpr int kReals = kWideBytes / 8, kVectors = 4, kStreams = kVectors * kReals / 2;
  using V = Vector<double, kReals>;
  Index i = 0;
  // Sums of re(h) v and of im(h) v stay in registers, and are put together once.
  for (; i + kStreams <= users; i += kStreams) {
    V by_real[kVectors] = {}, by_imaginary[kVectors] = {};
    for (Index m = begin; m < end; ++m) {
      const double re = h[m].real(), im = h[m].imag();
      COBEAM_UNROLL
      for (int j = 0; j < kVectors; ++j) {
        const V beams = load<V>(reinterpret_cast<const double*>(v + m * users + i) + j * kReals);
        by_real[j] += re * beams;
        by_imaginary[j] += im * beams;
      }
    }
    COBEAM_UNROLL
    for (int j = 0; j < kVectors; ++j) {
      COBEAM_UNROLL
      for (int l = 0; l < kReals; l += 2)
        received[i + (j * kReals + l) / 2] +=
            Complex(by_real[j][l] - by_imaginary[j][l + 1], by_real[j][l + 1] + by_imaginary[j][l]);
    }
  }
  for (Index m = begin; m < end && i < users; ++m)
    add_scaled(received + i, Complex(h[m]), v + m * users + i, users - i);
}

struct Reception {
  double signal = 0, interference = 0;
};

/// Splits the amplitudes of every stream at one user into its own power and the rest.
inline Reception reception(const Complex* received, Index users, Index user) noexcept {
  Reception result{squared(received[user]), 0};
  for (Index i = 0; i < users; ++i)
    if (i != user) result.interference += squared(received[i]);
  return result;
}

/// The mean of log2(1 + sinr(f)) over f below `subbands`, with few logarithms.
template <class Sinr>
double mean_rate(Index subbands, Sinr sinr) noexcept {
  double nats = 0, excess = 0;  // excess = product of (1 + sinr) - 1, exact also at low SINR
  for (Index f = 0; f < subbands; ++f) {
    const double x = sinr(f);
    if (excess > 1e100 || x > 1e100) nats += std::log1p(std::exchange(excess, 0));
    excess = excess * (1 + x) + x;
  }
  return (nats + std::log1p(excess)) * std::numbers::log2e / static_cast<double>(subbands);
}

}  // namespace cobeam
