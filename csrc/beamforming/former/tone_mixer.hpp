// Beams that serve several tones (docs/equations.md, "Tones"), in the terms of
// serving_set_solver.hpp.
//
// A user has a row for the mean of its tones, 0, and rows d for their deviations. All rows are
// priced, but a beam should not pay for what it sends to its own user. So its column of M becomes
//   M' = M_0 + sum_d M_d c_d,  with  c = -M_dd^-1 M_d0,
// which is the column that it would have if its own deviations were not there.
#pragma once

#include "beamforming/former/row_state.hpp"
#include "kernels/beam_product.hpp"
#include "kernels/gram.hpp"
#include "kernels/tone_basis.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

/// Panel `p * tones + t` holds row t of the users of *user panel* p.
template <class P>
class ToneMixer {
  using T = typename P::Real;
  using V = typename P::V;
  using Mask = decltype(V{} < V{});
  static constexpr int U = P::kUsers;

 public:
  /// `rows` and `inverse`, which holds I - M, are the solver's.
  ToneMixer(Index tones, Index user_panels, RowState<V>* rows, ByPanel<Split<V>> inverse)
      : tones_(tones),
        panels_(user_panels * tones),
        rows_(rows),
        inverse_(inverse),
        block_(tones * tones, Pages::kSmall),
        coefficients_(panels_, Pages::kSmall),
        own_(panels_, Pages::kSmall),
        amplitudes_(tones * U, Pages::kSmall) {
    for (Index d = 0; d < tones; ++d)
      deviation_scale_.push_back(static_cast<T>(deviation_scale(d, tones)));
  }

  /// Finds c for a user panel, and returns the diagonal of M' less 1.
  V unprice_own_rows(Index panel) noexcept {
    const Index first = panel * tones_;
    const auto at = [&](Index i, Index j) -> Split<V>& { return block_[i * tones_ + j]; };
    // The lower triangle of M - I on each user's own rows.
    for (Index i = 0; i < tones_; ++i)
      for (Index j = 0; j <= i; ++j) {
        const Split<V>* square = inverse_[first + j] + (first + i) * U;
        at(i, j) = {-diagonal_of<P>([&](int r) { return square[r].re; }),
                    i == j ? V{} : -diagonal_of<P>([&](int r) { return square[r].im; })};
      }
    // Gaussian elimination from the last row up, which leaves the multipliers in its place.
    for (Index p = tones_ - 1; p > 0; --p) {
      const V reciprocal = 1 / (1 + at(p, p).re);
      for (Index j = 0; j < p; ++j) {
        const Split<V> multiplier = scaled(at(p, j), reciprocal);
        for (Index i = j; i < p; ++i) at(i, j) = at(i, j) - conjugate(at(p, i)) * multiplier;
        at(p, j) = multiplier;
      }
    }
    Split<V>* const c = &coefficients_[first];
    c[0] = {splat<V>(1), V{}};
    for (Index d = 1; d < tones_; ++d) {
      c[d] = {V{}, V{}};
      for (Index j = 0; j < d; ++j) c[d] = c[d] - at(d, j) * c[j];
    }
    return at(0, 0).re;
  }

  /// The signal of a user's beam on all its rows, over that on the mean. Needs `own` of the mean.
  V signal_over_mean(Index panel) noexcept {
    const Index first = panel * tones_;
    const RowState<V>& mean = rows_[first];
    const V per_unit = mean.own > 0 ? mean.unit * mean.root / mean.own : V{};
    V total = splat<V>(1);
    for (Index row = first + 1; row < first + tones_; ++row) {
      own_[row] =
          scaled(coefficients_[row], per_unit * (rows_[row].inverse_root / rows_[row].unit));
      total += squared(own_[row]);
    }
    own_[first] = {1 / total, V{}};  // the share of the signal that the mean has
    return total;
  }

  /// A served user panel's columns of the mixture R E M' diag(E a).
  void mix(Index panel, const V* row_scale, Mixture<V>* to) noexcept {
    const Index first = panel * tones_, last = first + tones_ - 1;
    const V column_scale = rows_[first].column_scale, kept = 1 + rows_[first].excess;
    for (Index other = 0; other < panels_; ++other, to += U) {
      const Split<V>* entries = inverse_[first] + other * U;
      for (Index d = first + 1; d < last; ++d, entries = amplitudes_.data())
        for (int r = 0; r < U; ++r)
          amplitudes_[r] = multiply_add(entries[r], inverse_[d][other * U + r], coefficients_[d]);
      const Split<V> c = coefficients_[last], *further = inverse_[last] + other * U;
      const V own = other == first ? -kept : V{};
      with_constant(other >= first && other <= last, [&](auto at_home) COBEAM_INLINE_LAMBDA {
        COBEAM_UNROLL
        for (int r = 0; r < U; ++r) {
          const Mask is_own = at_home ? P::is_user(r) : Mask{};
          const Split<V> sum = multiply_add(entries[r], further[r], c);
          const V scale = -column_scale * P::of_user(row_scale[other], r);
          const V re = (is_own ? own : sum.re) * scale, im = is_own ? V{} : sum.im;
          to[r] = {re, im * scale - re, im * scale + re};
        }
      });
    }
  }

  /// What the beams of the `served` user panels bring to one user panel: on each tone, and as the
  /// `interference` of each row.
  void deliver(Index panel, PanelRange served) noexcept {
    const Index first = panel * tones_;
    for (Index row = first; row < first + tones_; ++row) {
      rows_[row].interference = V{};
      rows_[row].on_tone = {V{}, V{}};
    }
    for (Index sender = served.first; sender < served.end; ++sender) {
      for (Index t = 0; t < tones_; ++t)
        leak(sender, first + t, sender == panel, &amplitudes_[t * U]);
      add_tone_powers<U>(amplitudes_.data(), first, &Received<V>::interference);
    }
    if (!served.holds(panel)) return;
    const V signal = rows_[first].signal;
    const V on_mean = signal > 0 ? square_root(signal * own_[first].re) : V{};
    amplitudes_[0] = {on_mean, V{}};
    for (Index d = 1; d < tones_; ++d)
      amplitudes_[d] = {on_mean > 0 ? own_[first + d].re * on_mean : V{},
                        on_mean > 0 ? own_[first + d].im * on_mean : V{}};
    add_tone_powers<1>(amplitudes_.data(), first, &Received<V>::signal);
  }

 private:
  /// The amplitudes that one user panel's beams leak onto a panel of rows. M is Hermitian, so its
  /// rows give their conjugates, with the users who receive them in the lanes.
  void leak(Index sender, Index row, bool is_own, Split<V>* amplitudes) noexcept {
    const Index first = sender * tones_, last = first + tones_ - 1;
    const auto add_row = [&](Split<V> sum, Index d, int r) COBEAM_INLINE_LAMBDA {
      const Split<V>& c = coefficients_[d];
      return multiply_add(sum, inverse_[row][d * U + r],
                          conjugate(Split<V>{P::of_user(c.re, r), P::of_user(c.im, r)}));
    };
    const Split<V>* entries = inverse_[row] + first * U;
    for (Index d = first + 1; d < last; ++d, entries = amplitudes)
      for (int r = 0; r < U; ++r) amplitudes[r] = add_row(entries[r], d, r);
    const V row_scale = rows_[row].unit * rows_[row].inverse_root;
    V power[2] = {};  // two sums, so that neither is waited for
    with_constant(is_own, [&](auto at_home) COBEAM_INLINE_LAMBDA {
      COBEAM_UNROLL
      for (int r = 0; r < U; ++r) {
        const V scale = row_scale * P::of_user(rows_[first].column_scale, r);
        const Split<V> z =
            scaled(add_row(entries[r], last, r), (at_home ? P::is_user(r) : Mask{}) ? V{} : scale);
        amplitudes[r] = z;
        power[0] += z.re * z.re;
        power[1] += z.im * z.im;
      }
    });
    rows_[row].interference += power[0] + power[1];
  }

  /// Takes (rows, Beams) amplitudes back to the tones, and adds up their powers. They are used up.
  template <int Beams>
  void add_tone_powers(Split<V>* amplitudes, Index first, V Received<V>::* sum) noexcept {
    for (Index d = tones_ - 1; d > 1; --d) {
      const V gain = splat<V>(static_cast<T>(tones_) * deviation_scale_[d]);
      const V rest = gain / static_cast<T>(d);
      for (int r = 0; r < Beams; ++r) {
        const Split<V> mean = amplitudes[r], deviation = amplitudes[d * Beams + r];
        rows_[first + d].on_tone.*sum += squared(mean + scaled(deviation, gain));
        amplitudes[r] = mean - scaled(deviation, rest);
      }
    }
    const V gain = splat<V>(static_cast<T>(tones_) * deviation_scale_[1]);
    V lower{}, upper{};
    COBEAM_UNROLL
    for (int r = 0; r < Beams; ++r) {
      const Split<V> mean = amplitudes[r], deviation = scaled(amplitudes[Beams + r], gain);
      lower += squared(mean - deviation);
      upper += squared(mean + deviation);
    }
    rows_[first].on_tone.*sum += lower;
    rows_[first + 1].on_tone.*sum += upper;
  }

  const Index tones_, panels_;
  RowState<V>* const rows_;
  const ByPanel<Split<V>> inverse_;
  std::vector<T> deviation_scale_;
  Buffer<Split<V>> block_, coefficients_;
  Buffer<Split<V>> own_;  // a beam's amplitude on its user's deviations, over that on the mean
  Buffer<Split<V>> amplitudes_;
};

}  // namespace cobeam
