// Whether a precision is enough for a serving set's beams to deliver what the formulas say
// (serving_set_solver.hpp).
//
// The stray power that rounding sends a user, over its interference plus noise, is about epsilon^2
// times its *exposure* times the energy of the *terms* that the product sums.
#pragma once

#include <span>

#include "beamforming/former/row_state.hpp"
#include "kernels/packing.hpp"

namespace cobeam {

enum class Needs {
  kSingle,
  kDoubleArithmetic,  // but the beams may then be stored in single precision
  kDouble,            // also to store them
  kMore,              // even in double precision, what the beams deliver must be measured
  kFiniteInput,       // the channel is not finite
};

template <class P>
class RoundingGuard {
  using T = typename P::Real;
  using V = typename P::V;
  using Mask = decltype(V{} < V{});
  // The most that each precision may show. The errors leave stray power 50 dB below interference
  // plus noise, and a condition beyond these leaves the inverse few digits.
  struct Limits {
    T condition, error;
  };
  static constexpr Limits kSingleLimits{2e3, 2e9}, kDoubleLimits{1e11, 1e26};
  // Beams of equal power leave strong interference, so that rounding shows sooner in their rates.
  static constexpr T kMostBaselineCondition = 2e2;
  // Where no beam is sent, the inverse only has to be good enough to say that none is worth it.
  static constexpr T kMostSilentCondition = 1e5;
  static constexpr T kMostStorageError = 2e10;

 public:
  /// `rows` are the solver's, a panel each.
  explicit RoundingGuard(std::span<const RowState<V>> rows) : rows_(rows) {}

  /// To be called once a pack's beams are planned.
  COBEAM_INLINE void estimate(bool water_fills) noexcept {
    V terms{}, condition{}, exposure{};
    for (const RowState<V>& row : rows_) {
      const V priced = row.price * row.strength, kept = row.kept * row.amplitude;
      terms += (row.interference * row.price + kept * kept) * priced;
      condition = at_least(row.condition, condition);
      exposure = at_least(row.strength / (1 + row.interference), exposure);
    }
    terms_ = P::sum_over_users(terms);
    condition_ = condition;
    exposure_ = exposure;
    const V most_condition = !water_fills ? splat<V>(kMostBaselineCondition)
                             : terms_ > 0 ? splat<V>(kSingleLimits.condition)
                                          : splat<V>(kMostSilentCondition);
    const auto within = (condition < most_condition) & (terms_ * exposure < kSingleLimits.error);
    suits_single_ = P::sum_over_users(within ? V{} : splat<V>(1)) == 0;
  }

  /// The lanes of the subbands on which single precision is enough.
  Mask suits_single() const noexcept { return suits_single_; }

  /// A bit for each of the others.
  unsigned hard_subbands() const noexcept {
    unsigned hard = 0;
    for (int f = 0; f < P::kSubbands; ++f) hard |= (suits_single_[f] == 0) << f;
    return hard;
  }

  /// For the pack as a whole.
  Needs needs() const noexcept {
    if (hard_subbands() == 0) return Needs::kSingle;
    if (!all_lanes(terms_ <= std::numeric_limits<T>::max())) return Needs::kFiniteInput;
    if (!all_lanes((condition_ < kDoubleLimits.condition) &
                   (terms_ * exposure_ < kDoubleLimits.error)))
      return Needs::kMore;
    // Rounding the beams to single precision afterwards strays by power * exposure * epsilon^2.
    V power{};
    for (const RowState<V>& row : rows_)
      power += row.kept * row.own * row.amplitude * row.amplitude;
    const bool storable = all_lanes(P::sum_over_users(power) * exposure_ < kMostStorageError);
    return storable ? Needs::kDoubleArithmetic : Needs::kDouble;
  }

 private:
  std::span<const RowState<V>> rows_;
  V terms_{}, condition_{}, exposure_{};
  Mask suits_single_{};
};

}  // namespace cobeam
