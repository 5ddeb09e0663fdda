// Beams for stations that are not quite in phase (docs/equations.md, "Phase errors"), in the terms
// of serving_set_solver.hpp, on the rows G that station_whitening.hpp leaves.
//
// A user gains from what it is sent out of phase too, but the whitening has priced that. So its
// beam aims at its mean row plus a *lean* d, which takes that price back, and favours the stations
// that the user hears best. With z = R E G d^H, and o the user's own rows, the beam is
//   u = d^H + G^H R E x,   where   x = M_o s - M z,
// and s makes x on the own rows what gives the mean row the factor 1, and its deviations 0.
// Another user's row then receives -E x / R, and the mean row (s - E^2 x) / (R E).
//
// `Size` and `Tones` are those of every station and subband if they are known, and otherwise 0.
#pragma once

#include "beamforming/former/row_state.hpp"
#include "beamforming/former/station_whitening.hpp"
#include "kernels/beam_product.hpp"
#include "kernels/gauss_jordan.hpp"
#include "kernels/gram.hpp"
#include "kernels/tone_basis.hpp"

namespace cobeam {

template <class P>
class PhaseBeams {
  using T = typename P::Real;
  using V = typename P::V;
  using Z = Split<V>;
  using Station = typename StationWhitening<P>::Station;
  static constexpr int U = P::kUsers;
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr T kTiny = sizeof(T) == 4 ? 1e-30 : 1e-200;
  // The condition that the rounding guard sees for each unit of a station's largest price; of a
  // beam's cost with its own user's price, over that without; and of the power that a user gets out
  // of phase, over its interference.
  static constexpr T kConditionOfPrice = 1e-6, kConditionOfCost = 0.01, kConditionOfSignal = 0.05;

 public:
  /// What it shares with the solver.
  struct Shared {
    ByPanel<WithSum<V>> g;
    ByPanel<Z> inverse;  // I - M
    ByPanel<Mixture<V>> mixture;
    RowState<V>* rows;
    const V* row_scale;  // R E
  };

  PhaseBeams(const Problem& problem, const std::vector<Group>& groups, Shared shared)
      : whitening_(problem, groups),
        shared_(shared),
        tones_(problem.tones),
        user_panels_(divide_up(problem.users, U)),
        panels_(user_panels_ * tones_),
        stride_((problem.antennas() + kTileVectors) | 1),
        beams_(user_panels_ * stride_, Pages::kSmall),
        prices_(panels_),
        blends_(problem.transmitters() * tones_, Pages::kSmall),
        yields_(problem.transmitters(), Pages::kSmall),
        scratch_(tones_ * (tones_ + 2), Pages::kSmall),
        leaning_(panels_ * U, Pages::kSmall),
        leaks_(panels_ * U, Pages::kSmall),
        own_(tones_),
        out_of_phase_(panels_) {
    for (Index i = 0; i < tones_ * tones_; ++i)
      row_in_tone_.push_back(static_cast<T>(row_in_tone(i % tones_, i / tones_, tones_)));
  }

  /// Whitens G, once the rows have their prices.
  void whiten(const ServingSet& set, const PhaseErrors& errors, bool is_new) noexcept {
    whitening_.turn_to(set, errors, is_new);
    antennas_ = set.antennas;
    is_usual_ = sizeof(T) == 4 && tones_ <= 2 && whitening_.all_have(kUsualSize);
    for (Index panel = 0; panel < panels_; ++panel) prices_[panel] = shared_.rows[panel].price;
    const auto price = [prices = prices_.data()](Index panel) { return prices[panel]; };
    largest_price_ = is_usual_ ? whitening_.template whiten<kUsualSize>(shared_.g, panels_, price)
                               : whitening_.template whiten<0>(shared_.g, panels_, price);
  }

  /// Once all of M is known: forms the beams of the `served` user panels, and fills in the rows.
  void form(const Rule& rule, PanelRange served, Upcoming upcoming) noexcept {
    Prefetch ahead(upcoming);
    if (!is_usual_) return form_as<0, 0>(rule, served, ahead);
    tones_ == 1 ? form_as<kUsualSize, kUsualSize ? 1 : 0>(rule, served, ahead)
                : form_as<kUsualSize, kUsualSize ? 2 : 0>(rule, served, ahead);
  }

  /// With the power prices still in them, and without their sums.
  ByPanel<WithSum<V>> beams() const noexcept { return {beams_.data(), stride_}; }

 private:
  static constexpr int kUsualSize = sizeof(T) == 4 ? 4 : 0;

  template <int Size, int Tones>
  void form_as(const Rule& rule, PanelRange served, Prefetch& ahead) noexcept {
    for (Index panel = 0; panel < panels_; ++panel) {
      shared_.rows[panel].on_tone = {V{}, V{}};
      out_of_phase_[panel] = V{};
    }
    for (Index panel = served.first; panel < served.end; ++panel) {
      const V lean = find_lean<Size, Tones>(panel);
      cross_gram<P>(shared_.g, panels_, antennas_, beams()[panel], leaning_.data(), ahead);
      multiply_by_inverse();
      const V leaked = mix<Tones>(panel);
      const V norm = multiply_out(panel, ahead);
      const V energy = set_amplitude<Size, Tones>(rule, panel, norm + leaked);
      add_leaks<Tones>(energy);
      // What the rounding guard needs: the terms that the product summed, and the beam's power.
      RowState<V>& user = shared_.rows[panel * tones_];
      user.kept = square_root(1 + lean / at_least(user.strength, splat<V>(kTiny)));
      user.own = norm * user.price / user.kept;
      user.amplitude = square_root(energy) * user.inverse_root;
    }
    finish<Size, Tones>(served);
  }

  /// What a tone receives, from what row(d) says of each row.
  template <int Tones, class Row>
  COBEAM_INLINE Z on_tone(Index tone, Row row) const noexcept {
    if constexpr (Tones == 2) return tone == 0 ? row(0) - row(1) : row(0) + row(1);
    Z sum = row(0);
    for (Index d = std::max<Index>(tone, 1); d < (Tones ? Tones : tones_); ++d)
      sum = sum + scaled(row(d), splat<V>(row_in_tone_[tone * tones_ + d]));
    return sum;
  }

  /// Leaves d in the place of a user panel's beams, and returns its squared norm.
  ///
  /// Without the user's own price, station b would aim at its rows times the *blend*
  /// (I - spill R^2 G_b G_b^H)^-1 e_0, and get the *yield* y_b of signal per priced power. It would
  /// bring the share y_b / sum y of the amplitude. Out of phase that only pays for a station whose
  /// yield is near the best.
  template <int Size, int Tones>
  [[gnu::noinline]] V find_lean(Index panel) noexcept {
    const Index tones = Tones ? Tones : tones_;
    const ByPanel<WithSum<V>> g{shared_.g[panel * tones], shared_.g.stride};
    const V price = prices_[panel * tones];
    V total = splat<V>(kTiny), best = total, coherent{};
    Z* blend = blends_.data();
    V* yield = yields_.data();
    for (const Station& station : whitening_.stations()) {
      Z local[Tones ? Tones * (Tones + 2) : 1];
      const Square<V> block{Tones ? local : scratch_.data(), tones};
      Z *const column = block[tones], *const solution = block[tones + 1];
      const V own_price = price * station.spill;
      COBEAM_UNROLL_FOUR
      for (Index i = 0; i < tones; ++i) {
        solution[i] = {splat<V>(i == 0), V{}};
        COBEAM_UNROLL_FOUR
        for (Index j = 0; j <= i; ++j) {
          Z sum{};
          COBEAM_UNROLL_FOUR
          for (Index a = 0, m = station.antenna; a < (Size ? Size : station.size); ++a, ++m)
            sum = multiply_add(sum, parts_of(g[i][m]), conjugate(parts_of(g[j][m])));
          if (j == 0) column[i] = sum;
          block[i][j] = i == j ? Z{1 - own_price * sum.re, V{}} : scaled(sum, -own_price);
        }
      }
      solve_small(block, tones, solution, 4 * kEpsilon);
      V sum = column[0].re * solution[0].re;
      blend[0] = {solution[0].re, V{}};
      for (Index d = 1; d < tones; ++d) {
        sum += column[d].re * solution[d].re + column[d].im * solution[d].im;
        blend[d] = solution[d];
      }
      blend[0].im = own_price * sum;  // its real part less 1, without cancellation
      *yield = sum * (1 + station.spill);
      total += *yield;
      coherent += *yield * station.coherence;
      best = at_least(*yield++, best);
      blend += tones;
    }

    const V per_best = 1 / best, per_coherent = best / at_least(coherent, splat<V>(kTiny));
    Z norm{};
    blend = blends_.data();
    yield = yields_.data();
    WithSum<V>* const lean = beams()[panel];
    for (const Station& station : whitening_.stations()) {
      const V near = *yield++ * per_best;
      const V favour = near * near * near * per_coherent * (station.spill * station.coherence);
      const V of_mean = blend[0].im + favour * blend[0].re;
      COBEAM_UNROLL_FOUR
      for (Index a = 0, m = station.antenna; a < (Size ? Size : station.size); ++a, ++m) {
        Z d = scaled(parts_of(g[0][m]), of_mean);
        for (Index t = 1; t < tones; ++t)
          d = multiply_add(d, scaled(conjugate(blend[t]), 1 + favour), parts_of(g[t][m]));
        lean[m] = {d.re, d.im, d.re - d.im};
        norm = {norm.re + d.re * d.re, norm.im + d.im * d.im};
      }
      blend += tones;
    }
    return norm.re + norm.im;
  }

  /// From G d^H in `leaning_`, M z in `leaks_`.
  [[gnu::noinline]] void multiply_by_inverse() noexcept {
    constexpr int kRows = std::min(U, kRegisters / 4);
    Z* const z = leaning_.data();
    const Index rows = panels_ * U;
    for (Index row = 0; row < rows; ++row)
      z[row] = scaled(z[row], P::broadcast(P::entry_of(*shared_.row_scale, row)));
    for (Index first = 0; first < rows; first += kRows) {
      Z sums[kRows];
      COBEAM_UNROLL
      for (int r = 0; r < kRows; ++r) sums[r] = z[first + r];
      const T* entry = P::entry_of(shared_.inverse[first / U]->re, first % U);
      for (Index other = 0; other < rows; ++other, entry += 2 * kLanes<V>) {
        const Z factor = z[other];
        entry = opaque(entry);
        COBEAM_UNROLL
        for (int r = 0; r < kRows; ++r)
          detail::eliminate<P>(sums[r], entry + r * P::kSubbands, factor);
      }
      COBEAM_UNROLL
      for (int r = 0; r < kRows; ++r) leaks_[first + r] = sums[r];
    }
  }

  /// Writes the mixture R E x, what other users' rows receive to `leaks_`, and what the own rows do
  /// to `own_`. Returns the price of those leaks.
  template <int Tones>
  [[gnu::noinline]] V mix(Index panel) noexcept {
    const Index tones = Tones ? Tones : tones_, first = panel * tones;
    Z local[Tones ? Tones * (Tones + 1) : 1];
    const Square<V> block{Tones ? local : scratch_.data(), tones};
    Z* const s = block[tones];
    const auto own_of = [](const Z* square) COBEAM_INLINE_LAMBDA {
      return Z{diagonal_of<P>([&](int r) { return square[r].re; }),
               diagonal_of<P>([&](int r) { return square[r].im; })};
    };
    const V on_mean = 1 / shared_.row_scale[first];
    for (Index i = 0; i < tones; ++i)
      for (Index j = 0; j <= i; ++j) {
        const Z entry = own_of(shared_.inverse[first + j] + (first + i) * U);
        block[i][j] = i == j ? Z{1 - entry.re, V{}} : Z{-entry.re, -entry.im};
        if (j == 0)
          s[i] = own_of(&leaks_[(first + i) * U]) + scaled({entry.re, i ? entry.im : V{}}, on_mean);
      }
    solve_small(block, tones, s, kEpsilon);
    for (Index t = 0; t < tones; ++t) own_[t] = scaled(s[t], 1 / shared_.row_scale[first + t]);
    own_[0].re += shared_.rows[first].strength;
    s[0].re += on_mean;

    V leaked{};
    for (Index other = 0; other < panels_; ++other) {
      const RowState<V>& receiver = shared_.rows[other];
      const V per_root = receiver.unit * receiver.inverse_root, own = splat<V>(other == first);
      const int own_user = other >= first && other < first + tones ? 0 : U;
      for (Index r = 0, row = other * U; r < U; ++r, ++row) {
        const auto is_own = P::is_user(static_cast<int>(own_user + r));
        Z minus = leaks_[row];  // -x
        for (Index t = 0; t < tones; ++t)
          minus = multiply_add(minus, shared_.inverse[first + t][row], s[t]);
        minus = {is_own ? V{} : minus.re, is_own ? V{} : minus.im};
        leaks_[row] = scaled(minus, P::of_user(per_root, r));
        leaked += squared(leaks_[row]) * P::of_user(receiver.price, r);
        const Z x = scaled(minus, -P::of_user(shared_.row_scale[other], r));
        const V re = is_own ? own : x.re;
        shared_.mixture[panel][row] = {re, x.im - re, x.im + re};
      }
    }
    return leaked;
  }

  /// Turns d into u, and returns its squared norm.
  [[gnu::noinline]] V multiply_out(Index panel, Prefetch& upcoming) noexcept {
    Prefetch ahead = upcoming;
    Z norm{};
    WithSum<V>* beam = beams()[panel];
    for (Index first = 0; first < antennas_; first += kTileVectors, beam += kTileVectors) {
      Z tile[kTileVectors][1];
      beam_tile<P, 1>(shared_.g, shared_.mixture, panels_ * U, first, panel, ahead, tile);
      COBEAM_UNROLL
      for (int a = 0; a < kTileVectors; ++a) {
        if (first + a >= antennas_) break;
        const V re = beam[a].re += tile[a][0].re, im = beam[a].im = tile[a][0].im - beam[a].im;
        norm = {norm.re + re * re, norm.im + im * im};
      }
    }
    upcoming = ahead;
    return norm.re + norm.im;
  }

  /// Finds what the beams bring their own users, and scales them by their amplitudes over c_b.
  /// `priced` is their cost with the own user's price. Returns the squared amplitudes.
  template <int Size, int Tones>
  [[gnu::noinline]] V set_amplitude(const Rule& rule, Index panel, V priced) noexcept {
    const Index tones = Tones ? Tones : tones_, first = panel * tones;
    const ByPanel<WithSum<V>> g{shared_.g[first], shared_.g.stride};
    WithSum<V>* const beam = beams()[panel];
    V* const out_of_phase = &out_of_phase_[first];
    for (const Station& station : whitening_.stations()) {
      Z local[Tones ? Tones : 1];
      Z* const heard = Tones ? local : scratch_.data();
      for (Index t = 0; t < tones; ++t) {
        Z sum{};
        COBEAM_UNROLL_FOUR
        for (Index a = 0, m = station.antenna; a < (Size ? Size : station.size); ++a, ++m)
          sum = multiply_add(sum, parts_of(g[t][m]), parts_of(beam[m]));
        heard[t] = sum;
      }
      for (Index t = 0; t < tones; ++t)
        out_of_phase[t] +=
            station.spill * squared(on_tone<Tones>(t, [&](Index d) { return heard[d]; }));
    }

    RowState<V>* const rows = shared_.rows + first;
    V gain{}, scattered{};
    for (Index t = 0; t < tones; ++t) {
      rows[t].on_tone.signal =
          out_of_phase[t] + squared(on_tone<Tones>(t, [&](Index d) { return own_[d]; }));
      gain += rows[t].on_tone.signal / static_cast<T>(tones);
      scattered += out_of_phase[t] / static_cast<T>(tones);
    }
    const V cost = at_least(priced - prices_[first] * scattered, 4 * kEpsilon * priced);
    rows->condition =
        at_least(priced > 0 ? kConditionOfCost * priced / cost : V{}, rows->condition);
    const auto silent = (gain <= kTiny) | (rows->weight <= 0);
    rows->signal = silent ? V{} : rows->signal_at(rule, gain / cost);
    const V energy = silent ? V{} : rows->signal / gain, amplitude = square_root(energy);
    for (Index t = 0; t < tones; ++t) {
      rows[t].on_tone.signal *= energy;
      out_of_phase[t] *= energy;
    }
    for (const Station& station : whitening_.stations()) {
      const V factor = amplitude * (station.coherence * (1 + station.spill));
      COBEAM_UNROLL_FOUR
      for (Index a = 0, m = station.antenna; a < (Size ? Size : station.size); ++a, ++m) {
        beam[m].re *= factor;
        beam[m].im *= factor;
      }
    }
    return energy;
  }

  /// Adds the interference that one panel of beams brings each tone in phase.
  template <int Tones>
  [[gnu::noinline]] void add_leaks(V energy) noexcept {
    const Index tones = Tones ? Tones : tones_;
    for (Index mean = 0; mean < panels_; mean += tones)
      for (Index t = 0; t < tones; ++t) {
        V power[U];
        COBEAM_UNROLL
        for (int r = 0; r < U; ++r)
          power[r] = energy * squared(on_tone<Tones>(
                                  t, [&](Index d) { return leaks_[(mean + d) * U + r]; }));
        shared_.rows[mean + t].on_tone.interference += sum_each(power);
      }
  }

  /// Adds the interference that all beams bring out of phase, and undoes the whitening.
  template <int Size, int Tones>
  [[gnu::noinline]] void finish(PanelRange served) noexcept {
    const Index tones = Tones ? Tones : tones_;
    RowState<V>* const rows = shared_.rows;
    // From here on, all that is received out of phase less the user's own signal.
    for (Index panel = 0; panel < panels_; ++panel) {
      rows[panel].interference = out_of_phase_[panel];
      out_of_phase_[panel] = -out_of_phase_[panel];
    }
    whitening_.template unwhiten<Size>(
        beams(), served, [&](const Station& station, auto sent) COBEAM_INLINE_LAMBDA {
          for (Index mean = 0; mean < panels_; mean += tones) {
            const ByPanel<WithSum<V>> g{shared_.g[mean] + station.antenna, shared_.g.stride};
            V half[Tones ? Tones : 1];
            COBEAM_UNROLL_FOUR
            for (Index t = 0; t < tones; ++t) {
              half[Tones ? t : 0] = sent.half_form([&](Index m) COBEAM_INLINE_LAMBDA {
                return on_tone<Tones>(t, [&](Index d) { return parts_of(g[d][m]); });
              });
              if (!Tones) out_of_phase_[mean + t] += 2 * station.scatter * half[0];
            }
            for (Index t = 0; t < Tones; ++t)
              out_of_phase_[mean + t] += 2 * station.scatter * half[t];
          }
        });
    for (Index mean = 0; mean < panels_; mean += tones) {
      V interference{}, condition = kConditionOfPrice * largest_price_;
      for (Index row = mean; row < mean + tones; ++row) {
        const V heard = rows[row].on_tone.interference += at_least(out_of_phase_[row], V{});
        interference += heard / static_cast<T>(tones);
        const V own = std::exchange(rows[row].interference, V{});
        condition = at_least(kConditionOfSignal * own / (1 + heard), condition);
      }
      rows[mean].interference = interference;
      rows[mean].condition = at_least(condition, rows[mean].condition);
    }
  }

  StationWhitening<P> whitening_;
  const Shared shared_;
  const Index tones_, user_panels_, panels_, stride_;
  Index antennas_ = 0;     // of the set
  bool is_usual_ = false;  // it has the sizes that are compiled apart
  V largest_price_{};
  std::vector<T> row_in_tone_;  // (tones, rows)
  Buffer<WithSum<V>> beams_;    // (user panels, antennas)
  Buffer<V> prices_;            // per panel, as they were whitened
  Buffer<Z> blends_;            // (stations, tones)
  Buffer<V> yields_;            // per station
  Buffer<Z> scratch_;
  Buffer<Z> leaning_, leaks_;  // per row, with a panel of beams in the lanes
  Buffer<Z> own_;              // per row of that panel
  Buffer<V> out_of_phase_;     // (user panels, tones): the power that the users receive so
};

}  // namespace cobeam
