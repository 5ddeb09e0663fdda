// What users receive from a precoder, and the rate that it gives them.
#pragma once

#include <array>
#include <numbers>

#include "kernels/dense.hpp"
#include "kernels/diagonalise.hpp"

namespace cobeam {

/// covariance += sign * y y^H, over columns [begin, end) of the (rx, stride) amplitudes y.
inline void add_covariance(const Complex* y, Index rx, Index stride, Index begin, Index end,
                           double sign, Complex* covariance) noexcept {
  for (Index r = 0; r < rx; ++r) {
    const Complex* row = y + r * stride + begin;
    covariance[r * rx + r] += sign * squared_norm({row, row + (end - begin)});
    for (Index c = 0; c < r; ++c) {
      covariance[r * rx + c] += sign * inner_product(row, y + c * stride + begin, end - begin);
      covariance[c * rx + r] = std::conj(covariance[r * rx + c]);
    }
  }
}

/// The parallel channels that a user's antennas make of a signal in interference and unit noise.
class Modes {
 public:
  /// Both covariances are (rx, rx).
  void find(const Complex* signal, const Complex* interference, Index rx) noexcept {
    if (rx == 1) {
      const double disturbance = 1 + std::max(interference->real(), 0.0);
      filters[0] = 1 / std::sqrt(disturbance);
      sinr[0] = std::max(signal->real(), 0.0) / disturbance;
      return;
    }
    std::copy_n(interference, rx * rx, matrix_.begin());
    diagonalise(matrix_.data(), vectors_.data(), rx);
    for (Index r = 0; r < rx; ++r) {
      const double scale = 1 / std::sqrt(1 + std::max(matrix_[r * rx + r].real(), 0.0));
      for (Index c = 0; c < rx; ++c) whiten_[r * rx + c] = std::conj(vectors_[r * rx + c]) * scale;
    }
    multiply(whiten_.data(), signal, rx, rx, rx, vectors_.data());
    for (Index r = 0; r < rx; ++r)
      for (Index c = 0; c < rx; ++c)
        matrix_[r * rx + c] = inner_product(&vectors_[r * rx], &whiten_[c * rx], rx);
    diagonalise(matrix_.data(), vectors_.data(), rx);
    for (Index r = 0; r < rx; ++r) sinr[r] = std::max(matrix_[r * rx + r].real(), 0.0);
    for (Index i = 0; i < rx * rx; ++i) vectors_[i] = std::conj(vectors_[i]);
    multiply(vectors_.data(), whiten_.data(), rx, rx, rx, filters.data());
  }

  /// The SINR at which one antenna would have the rate of all modes together.
  double joint_sinr(Index rx) const noexcept {
    double excess = 0;
    for (Index r = 0; r < rx; ++r) excess = excess * (1 + sinr[r]) + sinr[r];
    return excess;
  }

  /// (modes, rx). They turn interference plus noise into I, and the signal into diag(sinr).
  std::array<Complex, kMaxRx * kMaxRx> filters;
  std::array<double, kMaxRx> sinr;

 private:
  std::array<Complex, kMaxRx * kMaxRx> matrix_, vectors_, whiten_;
};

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
