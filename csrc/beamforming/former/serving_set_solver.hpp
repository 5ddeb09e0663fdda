// One serving set's beams on one pack of subbands, in one precision (docs/equations.md, `pricing`).
//
// With D the power prices, G = H D^-1/2, R^2 the interference prices and N = (I + R G G^H R)^-1,
// beam i is D^-1/2 G^H R N e_i a_i for an amplitude a_i. User j then receives (I - N)_ji a_i / R_j,
// so signals and interference come without a second product with the channel.
//
// N is found as E M E, where E = diag(I + R G G^H R)^-1/2 gives M^-1 a unit diagonal.
//
// With several tones a user has several rows, and tone_mixer.hpp takes over after the inverse.
// With phase errors, phase_beams.hpp does.
#pragma once

#include "beamforming/former/beam_writer.hpp"
#include "beamforming/former/channel_intake.hpp"
#include "beamforming/former/error_pricing.hpp"
#include "beamforming/former/phase_beams.hpp"
#include "beamforming/former/rounding_guard.hpp"
#include "beamforming/former/tone_mixer.hpp"
#include "kernels/gauss_jordan.hpp"
#include "kernels/gram.hpp"

namespace cobeam {

/// The subbands and users to work on. Arrays start at the first subband.
struct Task {
  const GroupTurn& turn;
  const SetTables& tables;
  Laps& laps;
  Index subband, live;  // the first, and how many there are
  Channel h;
  Precoder beams;
  Upcoming during_gram, during_inverse, during_product;  // memory to fetch meanwhile
  bool is_out_of_phase = false;
};

template <class P>
class ServingSetSolver {
  using T = typename P::Real;
  using V = typename P::V;
  using Mask = decltype(V{} < V{});
  static constexpr int N = kLanes<V>, U = P::kUsers;
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr T kTiny = kSingle ? 1e-30 : 1e-200;
  // Times a user's strength, a price too small to steer any beam, that keeps its own beam defined.
  static constexpr T kLeastPrice = kSingle ? 1e-8 : 1e-14;
  // Rounding can leave a singular Gram matrix slightly indefinite, by more than the I that is
  // added.
  static constexpr T kLoading = kSingle ? 0 : 16 * std::numeric_limits<T>::epsilon();

 public:
  ServingSetSolver(const Problem& problem, const std::vector<Group>& groups,
                   const CellLayout& layout, Index most_bins)
      : layout_(layout),
        users_(problem.users),
        tones_(problem.tones),
        user_panels_(divide_up(users_, U)),
        panels_(user_panels_ * tones_),
        rows_(panels_ * U),
        live_rows_(rows_ - user_panels_ * U + users_),
        intake_(problem),
        writer_(problem, most_bins),
        errors_(problem),
        gram_(panels_ * rows_, Pages::kSmall),
        inverse_(panels_ * rows_, Pages::kSmall),
        mixture_(user_panels_ * rows_, Pages::kSmall),
        pivots_(panels_),
        state_(panels_),
        row_scale_(panels_),
        loading_(panels_),
        tone_mixer_(tones_, user_panels_, state_.data(), inverse()),
        phase_beams_(problem, groups,
                     {intake_.channel(), inverse(), mixture(), state_.data(), row_scale_.data()}),
        rounding_({state_.data(), static_cast<std::size_t>(panels_)}) {}

  /// Must precede the packs of a turn. `gain` is D^-1/2, per transmitter.
  void prepare(const GroupTurn& turn, const Group& group, const double* gain) noexcept {
    intake_.prepare(group, gain, turn.left_out);
    writer_.prepare(group, gain, kSingle ? turn.out_amplitude : nullptr);
    if (turn.error) errors_.prepare(group, turn, gain);
    is_new_turn_ = true;
  }

  /// Reads the channel and works out the beams in the users' domain.
  [[gnu::noinline]] void plan(const Task& task) noexcept {
    const PanelRange served = task.tables.panels<U>();
    for (Index panel = 0; panel < user_panels_; ++panel) read_prices(task, panel);
    if (task.turn.error) price_errors(task.tables.set);
    intake_.read(task.h, task.live, task.tables.set);
    if (task.is_out_of_phase)
      phase_beams_.whiten(task.tables.set, *task.turn.phase_errors,
                          std::exchange(is_new_turn_, false));
    task.laps.mark(&KernelTimes::intake);
    folded_gram<P>(intake_.channel(), panels_, task.tables.set.antennas, gram(), task.during_gram);
    task.laps.mark(&KernelTimes::gram);
    for (Index panel = 0; panel < panels_; ++panel) scale_to_unit_diagonal(task, panel);
    unfold_gram<P>(gram(), panels_, row_scale_.data(), loading_.data(), inverse());
    const PanelRange wanted = task.is_out_of_phase
                                  ? PanelRange{0, panels_}
                                  : PanelRange{served.first * tones_, served.end * tones_};
    invert_near_identity<P>(inverse(), live_rows_, wanted, pivots_.data(), kLoading,
                            task.during_inverse);
    task.laps.mark(&KernelTimes::inverse);
    if (task.is_out_of_phase) {
      plan_out_of_phase(task, served);
    } else if (tones_ > 1) {
      plan_tones(task, served);
    } else {
      for (Index panel = 0; panel < panels_; ++panel) {
        read_diagonal(panel);
        if (served.holds(panel)) set_amplitudes(task, panel, splat<V>(1));
      }
      for (Index panel = 0; panel < panels_; ++panel)
        served.holds(panel) ? mix<true>({0, panels_}, panel) : mix<false>(served, panel);
    }
    rounding_.estimate(task.turn.rule.water_fills());
    task.laps.mark(&KernelTimes::water_filling);
  }

  /// Of the planned pack.
  const RoundingGuard<P>& rounding() const noexcept { return rounding_; }

  /// Writes the planned beams, and adds their power to load[] and what they deliver to the turn's
  /// totals. Returns false, having added nothing, if they are too strong for this precision.
  /// In single precision a hard subband adds nothing, and its beams must be formed again.
  [[gnu::noinline]] bool apply(const Task& task, T* out, double* load) noexcept {
    const Mask counts = kSingle ? rounding_.suits_single() : V{} == V{};
    V energy{};
    for (Index panel = 0; panel < panels_; panel += tones_) energy += state_[panel].energy;
    const BeamFactors<V> factors =
        task.is_out_of_phase
            ? BeamFactors<V>{phase_beams_.beams()}
            : BeamFactors<V>{intake_.channel(), mixture(), all_lanes(energy == 0) ? 0 : live_rows_};
    if (!writer_.write(factors, task.tables, task.live, task.beams, out, load, counts,
                       task.turn.error != nullptr, task.during_product))
      return false;
    for (Index panel = 0; panel < user_panels_; ++panel) {
      const auto add = [&](Delivered to, V signal, V interference) {
        add_to_cells(to.signal, task, panel, counts ? signal : V{});
        add_to_cells(to.interference, task, panel, counts ? interference : V{});
      };
      const auto from_error = [&](bool on_tones) {
        return task.turn.error
                   ? errors_.interference(task.tables, writer_.subband_power(), panel, on_tones)
                   : V{};
      };
      V interference = from_error(false);
      for (Index t = 0; t < tones_; ++t) interference += state_[panel * tones_ + t].interference;
      add(task.turn.delivered, state_[panel * tones_].signal, interference);
      if (tones_ == 1) continue;
      const V on_each_tone = from_error(true);
      for (Index t = 0; t < tones_; ++t) {
        const Received<V>& received = state_[panel * tones_ + t].on_tone;
        add(task.turn.delivered.on_tone(t), received.signal, received.interference + on_each_tone);
      }
    }
    task.laps.mark(&KernelTimes::product);
    return true;
  }

 private:
  ByPanel<V> gram() const noexcept { return {gram_.data(), rows_}; }
  /// I - M, once it has been inverted.
  ByPanel<Split<V>> inverse() const noexcept { return {inverse_.data(), rows_}; }
  ByPanel<Mixture<V>> mixture() const noexcept { return {mixture_.data(), rows_}; }

  /// Double precision takes one subband at a time, also from a layout that packs several.
  bool matches_layout() const noexcept { return kSingle || layout_.pack_subbands == 1; }

  /// A panel of the pack that starts at `cells`, with `padding` where that has no user.
  V panel_of(const double* cells, Index panel, double padding = 0) const noexcept {
    if (matches_layout()) return load<V>(cells + panel * N);
    V result{};
    COBEAM_UNROLL
    for (int u = 0; u < U; ++u)
      result[u] = cells[std::min(panel * U + u, users_ - 1) * layout_.pack_subbands];
    return P::user_numbers() < static_cast<int>(users_ - panel * U) ? result : splat<V>(padding);
  }

  V panel_of(const double* cells, const Task& task, Index panel,
             double padding = 0) const noexcept {
    return panel_of(cells + layout_.cell(task.subband, 0), panel, padding);
  }

  void add_to_cells(double* cells, const Task& task, Index panel, V x) const noexcept {
    cells += layout_.cell(task.subband, 0);
    if (matches_layout()) return store(cells + panel * N, load<V>(cells + panel * N) + x);
    for (Index k = panel * U; k < std::min(users_, (panel + 1) * U); ++k)
      cells[k * layout_.pack_subbands] += x[k % U];
  }

  /// For zero-forcing the price is still to be divided by the user's strength.
  void read_prices(const Task& task, Index panel) noexcept {
    const Rule& rule = task.turn.rule;
    RowState<V>& user = state_[panel * tones_];
    const V weight = panel_of(task.turn.weights, panel);
    user.weight = weight * panel_of(task.tables.served.data(), panel);
    if (rule.water_fills()) {
      const V signal = panel_of(rule.signal, task, panel);
      const V disturbance = panel_of(rule.disturbance, task, panel, 1);
      user.price = interference_price(weight, signal, disturbance);
      user.total = signal + disturbance;
      user.current = panel_of(rule.own_signal, task, panel) * static_cast<T>(rule.level);
      for (Index t = 1; t < tones_; ++t) state_[panel * tones_ + t].price = user.price;
      return;
    }
    const bool enough_antennas = task.tables.set.antennas >= users_;
    // With too few antennas the Gram matrix is singular, and a higher price only adds rounding.
    const double unbounded = enough_antennas ? 1e12 : 1e9;
    const V counted = rule.protect_all || enough_antennas
                          ? weight
                          : weight * panel_of(task.tables.served_by_group.data(), panel);
    user.price =
        counted > 0 ? splat<V>(rule.kind == Rule::kZeroForcing ? unbounded : rule.price) : V{};
  }

  void scale_to_unit_diagonal(const Task& task, Index panel) noexcept {
    RowState<V>& user = state_[panel];
    const V* square = gram()[panel] + panel * U;
    user.strength = diagonal_of<P>([&](int r) { return square[r]; });
    const V weakness = 1 / at_least(user.strength, splat<V>(1e10 * kTiny));
    if (task.turn.rule.kind == Rule::kZeroForcing) user.price *= weakness;
    user.price = at_least(user.price, weakness * kLeastPrice);
    user.inverse_root = inverse_root(user.price);
    user.root = user.price * user.inverse_root;
    user.unit = inverse_root(1 + user.price * user.strength);
    row_scale_[panel] = user.root * user.unit;
    // For a strong user the diagonal's distance from 1 is kept, since rounding in E would act as
    // noise.
    const V priced = user.strength * row_scale_[panel] * row_scale_[panel];
    const V rounding = (priced - 1) + user.unit * user.unit;
    loading_[panel] = kLoading * priced + (priced > T(0.5) ? rounding : V{});
  }

  [[gnu::noinline]] void price_errors(const ServingSet& set) noexcept {
    const V* relief =
        errors_.relief(set, [&](Index panel) { return state_[panel * tones_].price; });
    intake_.relieve(set, relief);
    writer_.relieve(set, relief);
  }

  [[gnu::noinline]] void plan_tones(const Task& task, PanelRange served) noexcept {
    for (Index panel = 0; panel < panels_; ++panel) read_diagonal(panel);
    for (Index panel = served.first; panel < served.end; ++panel) {
      set_excess(state_[panel * tones_], tone_mixer_.unprice_own_rows(panel));
      set_amplitudes(task, panel * tones_, tone_mixer_.signal_over_mean(panel));
      tone_mixer_.mix(panel, row_scale_.data(), mixture()[panel]);
    }
    for (Index panel = 0; panel < user_panels_; ++panel) tone_mixer_.deliver(panel, served);
  }

  [[gnu::noinline]] void plan_out_of_phase(const Task& task, PanelRange served) noexcept {
    for (Index panel = 0; panel < panels_; ++panel) read_diagonal(panel);
    phase_beams_.form(task.turn.rule, served, task.during_product);
  }

  static void set_excess(RowState<V>& row, V excess) noexcept {
    const V unit_squared = row.unit * row.unit;
    row.excess = excess;
    row.kept = (1 + excess) * unit_squared;
    row.own = (row.price * row.strength - excess) * unit_squared;
  }

  /// Leaves the panel without beams.
  void read_diagonal(Index panel) noexcept {
    RowState<V>& row = state_[panel];
    const Split<V>* square = inverse()[panel] + panel * U;
    set_excess(row, -diagonal_of<P>([&](int r) { return square[r].re; }));
    row.condition = at_least(row.excess, -row.excess);
    row.signal = row.amplitude = row.column_scale = row.energy = V{};
  }

  /// A beam's signal is `spread` times what the row of this panel receives from it.
  COBEAM_INLINE void set_amplitudes(const Task& task, Index panel, V spread) noexcept {
    const Rule& rule = task.turn.rule;
    RowState<V>& user = state_[panel];
    const auto silent = (user.own <= kTiny) | (user.weight <= 0);
    V amplitude, signal;
    if (rule.water_fills()) {
      const V yield = spread * user.own / (user.price * user.kept);  // signal per priced power
      signal = user.signal_at(rule, yield);
      amplitude = square_root(signal / spread) * (user.root / user.own);
    } else {
      amplitude = 1 / square_root(squared_beam_norm(task, panel, silent));
      const V received = amplitude * user.own * user.inverse_root;
      signal = received * received;
    }
    user.signal = silent ? V{} : signal;
    user.amplitude = silent ? V{} : amplitude;
    user.column_scale = user.amplitude * user.unit;
    user.energy = user.column_scale * user.column_scale;
  }

  /// Calls visit(row, its entries in `panel` of I - M, where those are on the diagonal).
  template <class Visit>
  COBEAM_INLINE void for_each_row(Index panel, Visit visit) const noexcept {
    const Split<V>* entries = inverse()[panel];
    for (Index row = 0; row < users_; ++row)
      visit(static_cast<std::size_t>(row), entries[row], P::is_user(row - panel * U));
  }

  /// ||G^H R N e_k||^2 = (N - N^2)_kk for the users k of a panel.
  [[gnu::noinline]] V squared_beam_norm(const Task& task, Index panel, Mask silent) noexcept {
    const RowState<V>& user = state_[panel];
    V others{};
    for_each_row(panel, [&](std::size_t row, Split<V> entry, auto on_diagonal) {
      const V unit = P::of_user(state_[row / U].unit, row % U);
      others += on_diagonal ? V{} : squared(entry) * (unit * unit);
    });
    const V whole = user.kept * user.own, norm = whole - others * (user.unit * user.unit);
    if (all_lanes((norm >= whole * T(0.125)) | silent)) return norm;
    // That cancels once users outnumber antennas, so form the beams instead.
    V sum{};
    for (Index m = 0; m < task.tables.set.antennas; ++m) {
      Split<V> beam{};
      for_each_row(panel, [&](std::size_t row, Split<V> entry, auto on_diagonal) {
        const WithSum<V>& g = intake_.channel()[row / U][m];
        const V scale = P::of_user(row_scale_[row / U], row % U);
        const V a = scale * P::of_user(g.re, row % U), b = scale * P::of_user(g.im, row % U);
        const V re = on_diagonal ? entry.re - 1 : entry.re;
        beam.re += a * re + b * entry.im;
        beam.im += a * entry.im - b * re;
      });
      sum += squared(Split<V>{beam.re * user.unit, beam.im * user.unit});
    }
    return at_least(sum, splat<V>(kTiny));
  }

  /// The interference at one panel's users, and with `Mix` its columns of the mixture R N diag(a).
  template <bool Mix>
  void mix(PanelRange rows, Index panel) noexcept {
    RowState<V>& user = state_[panel];
    const V column_scale = -user.column_scale, diagonal = -1 - user.excess;
    V leaked[2] = {};  // two sums that take turns, so that neither is waited for
    for (Index other = rows.first; other < rows.end; ++other) {
      const Split<V>* entries = inverse()[panel] + other * U;
      Mixture<V>* to = mixture()[panel] + other * U;
      const V &row_scale = row_scale_[other], &energy = state_[other].energy;
      with_constant(Mix && other == panel, [&](auto at_home) COBEAM_INLINE_LAMBDA {
        COBEAM_UNROLL
        for (int r = 0; r < U; ++r) {
          const Mask on_diagonal = at_home ? P::is_user(r) : Mask{};
          const Split<V> entry = entries[r];
          const V sum = leaked[r % 2] + squared(entry) * P::of_user(energy, r);
          leaked[r % 2] = on_diagonal ? leaked[r % 2] : sum;
          if constexpr (Mix) {
            const V scale = column_scale * P::of_user(row_scale, r);
            const V re = (on_diagonal ? diagonal : entry.re) * scale;
            to[r] = {re, entry.im * scale - re, entry.im * scale + re};
          }
        }
      });
    }
    user.interference =
        (leaked[0] + leaked[1]) * (user.unit * user.unit * user.inverse_root * user.inverse_root);
  }

  const CellLayout layout_;
  const Index users_, tones_, user_panels_;
  const Index panels_, rows_, live_rows_;  // of G; the last leaves out the padding at its end
  ChannelIntake<P> intake_;
  BeamWriter<P> writer_;
  ErrorPricing<P> errors_;
  Buffer<V> gram_;
  Buffer<Split<V>> inverse_;
  Buffer<Mixture<V>> mixture_;
  Buffer<PivotRows<P>> pivots_;
  Buffer<RowState<V>> state_;
  Buffer<V> row_scale_;  // R E, per panel
  Buffer<V> loading_;    // what is added to the unit diagonal
  ToneMixer<P> tone_mixer_;
  PhaseBeams<P> phase_beams_;
  RoundingGuard<P> rounding_;
  bool is_new_turn_ = false;  // for `phase_beams_`
};

}  // namespace cobeam
