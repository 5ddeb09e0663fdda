#include "beamforming/sinr_feasibility.hpp"

#include <algorithm>
#include <limits>
#include <numeric>

#include "kernels/diagonalise.hpp"

namespace cobeam {
namespace {

using Exact = long double;  // margins span many decades, and the game turns on their differences

/// Inverts the row-major n x n matrix by Gauss-Jordan elimination. False if it is singular.
bool invert(std::vector<Exact>& a, std::vector<Exact>& inverse, Index n) {
  inverse.assign(n * n, 0);
  for (Index i = 0; i < n; ++i) inverse[i * n + i] = 1;
  for (Index c = 0; c < n; ++c) {
    Index pivot = c;
    for (Index r = c; r < n; ++r)
      if (std::abs(a[r * n + c]) > std::abs(a[pivot * n + c])) pivot = r;
    if (a[pivot * n + c] == 0) return false;
    const Exact scale = 1 / a[pivot * n + c];
    for (auto* m : {&a, &inverse})
      for (Index j = 0; j < n; ++j) {
        std::swap((*m)[c * n + j], (*m)[pivot * n + j]);
        (*m)[c * n + j] *= scale;
      }
    for (Index r = 0; r < n; ++r) {
      const Exact factor = a[r * n + c];
      for (Index j = 0; j < n && r != c; ++j) {
        a[r * n + j] -= factor * a[c * n + j];
        inverse[r * n + j] -= factor * inverse[c * n + j];
      }
    }
  }
  return true;
}

Complex response(const SinrFeasibility::Transmitter& from, Index user, const Complex* beam) {
  Complex sum;
  for (Index m = 0; m < from.antennas; ++m) sum += times(from.h[user * from.antennas + m], beam[m]);
  return sum;
}

}  // namespace

SinrFeasibility::SinrFeasibility(std::vector<Transmitter> transmitters, Index users)
    : transmitters_(std::move(transmitters)), users_(users) {
  for (const Transmitter& transmitter : transmitters_) antennas_ += transmitter.antennas;
}

bool SinrFeasibility::excludes(std::span<const double> targets) {
  active_.clear();
  for (Index k = 0; k < users_; ++k)
    if (targets[k] > 1e-9) active_.push_back(k);  // dropping a target can only weaken a proof
  columns_.clear();
  basis_.clear();
  if (active_.empty()) return false;
  prices_.assign(active_.size(), 1.0 / static_cast<double>(active_.size()));
  for (double least = 0; columns_.size() < 60 * active_.size() * active_.size();) {
    const double bound = add_best_column(targets);
    if (bound < 1) return true;
    if (columns_.size() > 1 && bound - least < 1e-7) break;
    least = solve_master_lp();
    if (!(least < 1)) break;
  }
  return false;
}

double SinrFeasibility::add_best_column(std::span<const double> targets) {
  Column& best = columns_.emplace_back(
      Column{std::vector<double>(active_.size()), {}, std::vector<Complex>(antennas_)});
  std::vector<Complex> matrix, vectors;
  Complex* beam = best.vectors.data();
  double bound = 0;
  for (const Transmitter& from : transmitters_) {
    const Index n = from.antennas;
    double largest = 0, ceiling = 0;
    Index served = -1;
    vectors.resize(n * n);
    for (std::size_t i = 0; i < active_.size(); ++i) {
      const Index user = active_[i];
      const double alone =
          prices_[i] / targets[user] * squared_norm({&from.h[user * n], std::size_t(n)});
      if (!from.serves[user] || alone <= largest) continue;
      matrix.assign(n * n, Complex{});
      for (std::size_t j = 0; j < active_.size(); ++j) {
        const Complex* h = &from.h[active_[j] * n];
        const double price = j == i ? prices_[j] / targets[user] : -prices_[j];
        for (Index m = 0; m < n; ++m) add_scaled(&matrix[m * n], price * std::conj(h[m]), h, n);
      }
      const double rounding = 1e-14 * (alone + std::sqrt(squared_norm(matrix)));
      diagonalise(matrix.data(), vectors.data(), n);
      for (Index r = 0; r < n; ++r) {
        const double value = matrix[r * n + r].real();
        ceiling = std::max(ceiling, value + rounding);
        if (value <= largest) continue;
        largest = value;
        served = user;
        std::copy_n(&vectors[r * n], n, beam);
      }
    }
    for (std::size_t j = 0; j < active_.size() && served >= 0; ++j) {
      const double power = squared(response(from, active_[j], beam));
      best.margins[j] += active_[j] == served ? power / targets[served] : -power;
    }
    best.served.push_back(served);
    bound += ceiling;
    beam += n;
  }
  const double total = std::accumulate(prices_.begin(), prices_.end(), 0.0);
  return total > 0 ? bound / total : std::numeric_limits<double>::infinity();
}

// The simplex method on: maximise t with mixture of margins - t - slack = 0 and mixture summing to
// 1. The free variable t is always basic, as the last column.
double SinrFeasibility::solve_master_lp() {
  const Index n = std::ssize(active_), rows = n + 1;
  if (basis_.empty()) {
    const auto& first = columns_.front().margins;
    for (Index k = 0; k < n; ++k) basis_.push_back(-1 - k);
    basis_[std::min_element(first.begin(), first.end()) - first.begin()] = 0;
  }
  const auto entry = [&](Index column, Index row) -> Exact {
    if (column < 0) return row == -1 - column ? -1 : 0;
    return row < n ? columns_[column].margins[row] : 1;
  };
  std::vector<Exact> matrix(rows * rows), inverse;
  amounts_.assign(n, 0);
  for (int pivots = 0;; ++pivots) {
    for (Index r = 0; r < rows; ++r) {
      for (Index c = 0; c < n; ++c) matrix[r * rows + c] = entry(basis_[c], r);
      matrix[r * rows + n] = r < n ? -1 : 0;
    }
    if (!invert(matrix, inverse, rows)) return std::numeric_limits<double>::quiet_NaN();
    const Exact* duals = &inverse[n * rows];  // minus the prices, and then t
    for (Index k = 0; k < n; ++k) {
      prices_[k] = std::max(0.0, static_cast<double>(-duals[k]));
      amounts_[k] = std::max(0.0, static_cast<double>(inverse[k * rows + n]));
    }
    Index entering = 0, leaving = -1;
    Exact steepest = 0, ratio = std::numeric_limits<Exact>::infinity();
    for (Index column = -n; column < std::ssize(columns_); ++column) {
      Exact gain = 0, size = 0;
      for (Index r = 0; r < rows; ++r) {
        const Exact term = duals[r] * entry(column, r);
        gain -= term;
        size += std::abs(term);
      }
      if (gain > steepest && gain > 1e-15L * size &&
          std::find(basis_.begin(), basis_.end(), column) == basis_.end())
        steepest = gain, entering = column;
    }
    for (Index c = 0; c < n && steepest > 0; ++c) {
      Exact rate = 0;
      for (Index r = 0; r < rows; ++r) rate += inverse[c * rows + r] * entry(entering, r);
      if (rate > 1e-17L && amounts_[c] / rate < ratio) ratio = amounts_[c] / rate, leaving = c;
    }
    if (leaving < 0 || pivots == 50) return static_cast<double>(duals[n]);
    basis_[leaving] = entering;
  }
}

// For a covariance Q, the beam Q h^H / sqrt(h Q h^H) keeps the signal, and Q dominates it.
std::vector<Complex> SinrFeasibility::beams() const {
  std::vector<Complex> result(antennas_ * users_);
  Index first = 0;
  for (std::size_t b = 0; b < transmitters_.size(); first += transmitters_[b++].antennas) {
    const Transmitter& from = transmitters_[b];
    std::vector<double> signal(users_);
    for (std::size_t c = 0; c < basis_.size(); ++c) {
      const Index user = basis_[c] < 0 ? -1 : columns_[basis_[c]].served[b];
      if (user < 0) continue;
      const Complex* vector = &columns_[basis_[c]].vectors[first];
      const Complex heard = response(from, user, vector);
      signal[user] += amounts_[c] * squared(heard);
      for (Index m = 0; m < from.antennas; ++m)
        result[(first + m) * users_ + user] += amounts_[c] * std::conj(heard) * vector[m];
    }
    for (Index m = first; m < first + from.antennas; ++m)
      for (Index k = 0; k < users_; ++k)
        if (signal[k] > 0) result[m * users_ + k] /= std::sqrt(signal[k]);
  }
  return result;
}

}  // namespace cobeam
