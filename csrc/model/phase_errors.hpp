// What the transmitters' phase errors do to the power that users receive (docs/equations.md,
// "Phase errors").
//
// If transmitter b brings the amplitude a_b, and its phase is off by sigma_b radians rms, the mean
// power from a sync group is
//   |sum_b c_b a_b|^2 + sum_b (1 - c_b^2) |a_b|^2,
// with the *coherence* c_b = exp(-sigma_b^2 / 2).
#pragma once

#include <algorithm>
#include <cmath>

#include "model/problem.hpp"

namespace cobeam {

class PhaseErrors {
 public:
  /// Starts with the network's own errors.
  explicit PhaseErrors(const Problem& network)
      : stated_(network.phase_error),
        has_partner_(network.transmitters()),
        coherence_(network.transmitters(), 1),
        scatter_(network.transmitters()) {
    stated_.resize(network.transmitters());
    for (const std::vector<Index>& members : network.active_groups())
      for (const Index b : members) has_partner_[b] = members.size() > 1;
    add(nullptr);
  }

  /// Makes them the network's and these together: radians rms per transmitter, or null for none.
  void add(const double* further) noexcept {
    is_any_ = false;
    for (std::size_t b = 0; b < stated_.size(); ++b) {
      const double more = further ? further[b] : 0, sum = stated_[b] * stated_[b] + more * more;
      const double variance = !has_partner_[b] ? 0 : sum < kMostVariance ? sum : kMostVariance;
      coherence_[b] = variance > 0 ? std::exp(-variance / 2) : 1;
      scatter_[b] = variance > 0 ? -std::expm1(-variance) : 0;
      is_any_ |= variance > 0;
    }
  }

  /// A transmitter that is alone in its sync group has none, since nobody could tell.
  bool is_any() const noexcept { return is_any_; }
  bool is_any_among(const std::vector<Index>& transmitters) const noexcept {
    return is_any_ && transmitters.size() > 1 &&
           std::ranges::any_of(transmitters, [&](Index b) { return scatter_[b] > 0; });
  }

  double coherence(Index b) const noexcept { return coherence_[b]; }
  /// 1 - c_b^2
  double scatter(Index b) const noexcept { return scatter_[b]; }

  /// How well it can help to dig a deep null: 1 in phase, and near 0 from about 20 degrees on.
  double nulling(Index b) const noexcept {
    return scatter_[b] > 0 ? std::exp(-scatter_[b] / kNullsFilledIn) : 1;
  }

  /// Adds the part of a transmitter's amplitudes that is in phase to its group's, and leaves the
  /// part whose power adds.
  template <class T>
  void split(Index b, std::complex<T>* own, std::complex<T>* group, Index count) const noexcept {
    const auto kept = static_cast<T>(coherence_[b]), rest = static_cast<T>(std::sqrt(scatter_[b]));
    for (Index i = 0; i < count; ++i) {
      group[i] += kept * own[i];
      own[i] *= rest;
    }
  }

 private:
  // This leaves a millionth of the power coherent, so that the kernels can divide by c_b.
  static constexpr double kMostVariance = 14;
  static constexpr double kNullsFilledIn = 0.05;  // of the power

  std::vector<double> stated_;
  std::vector<std::uint8_t> has_partner_;
  std::vector<double> coherence_, scatter_;
  bool is_any_ = false;
};

}  // namespace cobeam
