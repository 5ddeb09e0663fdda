// What the error of a forecast costs (docs/equations.md, "The error of a forecast").
//
// With e the variance of a link's error, user k hears sum_b e_kb p_b more interference on a subband
// where transmitter b sends the power p_b. So that power's price rises by sum_k lambda_k e_kb.
#pragma once

#include "beamforming/former/beam_former.hpp"
#include "beamforming/former/set_tables.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

template <class P>
class ErrorPricing {
  using T = typename P::Real;
  using V = typename P::V;
  static constexpr int U = P::kUsers;
  // An error or a rise of a price beyond this silences a transmitter no less, but could overflow.
  static constexpr double kLargest = sizeof(T) == 4 ? 1e24 : 1e150;

 public:
  explicit ErrorPricing(const Problem& problem)
      : problem_(problem),
        panels_(divide_up(problem.users, U)),
        error_(2 * problem.transmitters() * panels_, Pages::kSmall),
        relief_(problem.transmitters(), Pages::kSmall),
        inverse_price_(problem.transmitters()) {}

  /// `gain` is D^-1/2.
  void prepare(const Group& group, const GroupTurn& turn, const double* gain) noexcept {
    for (const Index b : group.transmitters) {
      inverse_price_[b] = static_cast<T>(gain[b] * gain[b]);
      for (Index table = 0; table < (problem_.tones > 1 ? 2 : 1); ++table) {
        const double* error = (table == 0 ? turn.error : turn.error_on_tones) + b;
        T* lanes = reinterpret_cast<T*>(&error_[(table * problem_.transmitters() + b) * panels_]);
        for (Index k = 0; k < problem_.users; ++k)
          std::fill_n(lanes + k * P::kSubbands, P::kSubbands,
                      static_cast<T>(std::min(error[k * problem_.transmitters()], kLargest)));
      }
    }
  }

  /// Per transmitter of the set, the factor on D^-1/2 for each subband, in the lanes of every user.
  /// price(panel) gives the interference prices.
  template <class Price>
  const V* relief(const ServingSet& set, Price price) noexcept {
    const auto cost_at = [&](Index b) {
      V cost = price(0) * error_[b * panels_];
      for (Index panel = 1; panel < panels_; ++panel)
        cost += price(panel) * error_[b * panels_ + panel];
      return cost * inverse_price_[b];
    };
    const auto relief_for = [](V rise) {
      return inverse_root(1 + at_most(rise, splat<V>(kLargest)));
    };
    const Index count = std::ssize(set.transmitters);
    Index done = 0;
    // With one subband, as many transmitters as there are lanes can share a root.
    if constexpr (P::kSubbands == 1)
      for (; done + U <= count; done += U) {
        V costs[U];
        COBEAM_UNROLL
        for (int i = 0; i < U; ++i) costs[i] = cost_at(set.transmitters[done + i]);
        const V all = relief_for(sum_each(costs));
        for (int i = 0; i < U; ++i) relief_[set.transmitters[done + i]] = P::of_user(all, i);
      }
    for (; done < count; ++done)
      relief_[set.transmitters[done]] =
          relief_for(P::sum_over_users(cost_at(set.transmitters[done])));
    return relief_.data();
  }

  /// What a panel's users hear of the `power` that each bin sends on each subband.
  V interference(const SetTables& tables, const V* power, Index panel,
                 bool on_tones) const noexcept {
    const V* const error = &error_[on_tones * problem_.transmitters() * panels_ + panel];
    V sum{};
    for (Index bin = 0; bin < std::ssize(tables.transmitter_of_bin); ++bin)
      sum += power[bin] * error[tables.transmitter_of_bin[bin] * panels_];
    return sum;
  }

 private:
  const Problem& problem_;
  const Index panels_;
  Buffer<V> error_;  // (priced or on the tones, transmitters, panels)
  Buffer<V> relief_;
  std::vector<T> inverse_price_;
};

}  // namespace cobeam
