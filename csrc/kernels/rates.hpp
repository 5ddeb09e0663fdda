// What users receive from a precoder, and the rate that it gives them.
#pragma once

#include <numbers>

#include "kernels/complex.hpp"

namespace cobeam {

/// received[i] += sum over antennas m in [begin, end) of h[m] v[m][i], for one user's channel `h`
/// and a row-major (antennas, users) precoder.
template <class H, class P>
void add_received(const std::complex<H>* h, const std::complex<P>* v, Index begin, Index end,
                  Index users, Complex* received) noexcept {
  for (Index m = begin; m < end; ++m) add_scaled(received, Complex(h[m]), v + m * users, users);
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
