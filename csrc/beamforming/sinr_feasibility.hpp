// Whether noncoherent transmitters can give every user a target SINR. Noise and budgets are 1.
//
// The targets are met when every margin S_k / target_k - I_k is at least 1. Margins are linear in
// the beams' covariances, so by duality that is impossible exactly when some prices on the simplex
// make the best priced margin fall below 1. For given prices each transmitter's best is a largest
// eigenvalue, so column generation decides it: a small linear program over the columns so far
// proposes prices, and the eigenvectors give the next column.
#pragma once

#include <vector>

#include "kernels/complex.hpp"

namespace cobeam {

class SinrFeasibility {
 public:
  struct Transmitter {
    Index antennas;
    std::vector<Complex> h;    // (users, antennas)
    std::vector<bool> serves;  // per user
  };

  SinrFeasibility(std::vector<Transmitter> transmitters, Index users);

  /// True only if prices prove the targets out of reach.
  bool excludes(std::span<const double> targets);

  /// (antennas, users): one beam per transmitter and user that gives as much signal as the last
  /// mixture of columns, and no more interference or power.
  std::vector<Complex> beams() const;

  Index users() const noexcept { return users_; }

 private:
  struct Column {
    std::vector<double> margins;   // per active user
    std::vector<Index> served;     // per transmitter; -1 if it is silent
    std::vector<Complex> vectors;  // per antenna
  };

  /// Adds the best column for `prices_`, and returns an upper bound on its priced margin.
  double add_best_column(std::span<const double> targets);
  /// Finds the mixture of columns with the largest least margin, and the prices that go with it.
  double solve_master_lp();

  const std::vector<Transmitter> transmitters_;
  const Index users_;
  Index antennas_ = 0;
  std::vector<Index> active_;  // users with a target
  std::vector<Column> columns_;
  std::vector<double> prices_, amounts_;
  std::vector<Index> basis_;  // columns by number, and the slack of active user k as -1 - k
};

}  // namespace cobeam
