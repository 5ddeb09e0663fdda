// One cluster's beams on one vector of subbands, in one precision.
//
// With D the power prices, G = H D^-1/2, R^2 the interference prices and N = (I + R G G^H R)^-1,
// beam i is D^-1/2 G^H R N e_i a_i for an amplitude a_i. User j then receives (I - N)_ji a_i / R_j,
// so signals and interference come without a second product with the channel.
#pragma once

#include <algorithm>
#include <limits>

#include "beamforming/beam_former.hpp"
#include "kernels/water_filling.hpp"
#include "kernels/woodbury.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

/// What it takes for a cluster's beams to deliver what the formulas above say.
enum class Needs { kSingle, kDoubleArithmetic, kDouble, kMore, kFiniteInput };

/// The subbands and users to work on.
struct Task {
  const Slot& slot;
  const Group& group;
  const ServingSet& cluster;
  const Rule& rule;
  Laps& laps;
  Index subband;  // of lane 0
  Index padded;   // subbands in a row of the per-user arrays
};

template <class V>
class ClusterSolver {
  using T = Scalar<V>;
  static constexpr int N = kLanes<V>;
  static constexpr bool kSingle = sizeof(T) == 4;
  static constexpr T kTiny = kSingle ? 1e-30 : 1e-200;

 public:
  explicit ClusterSolver(const Problem& problem)
      : problem_(problem),
        users_(problem.users),
        stride_(odd_lines(problem.antennas() + N / 2)),
        side_(users_ | 1),
        planes_(3 * users_ * stride_),
        squares_(3 * users_ * side_),
        mixture_(3 * users_ * side_),
        per_user_(5 * users_),
        power_(problem.antennas()),
        scale_single_(2 * problem.antennas() + N),
        scale_double_(2 * problem.antennas() + N),
        user_scale_(users_),
        row_(problem.antennas()),
        column_(users_) {
    for (Index k = 0; k < users_; ++k) user_scale_[k] = 1 / std::sqrt(problem.noise[k]);
  }

  /// Reads the channel and works out the beams in the users' domain, while fetching `early`.
  Needs plan(const Task& task, const double* gain, Prefetch early) noexcept {
    task.slot.h.reals([&](const auto* h) { read(task, h, gain); });
    task.laps.mark(&cobeam_profile::intake);
    if (task.rule.kind == Rule::kMatched) return match(task);
    gram(channel(), users_, task.cluster.antennas, gram_matrix(), early);
    task.laps.mark(&cobeam_profile::gram);
    V trace{};
    for (Index k = 0; k < users_; ++k) trace += gram_matrix()[k][k].re;
    if (!all_lanes(trace <= std::numeric_limits<T>::max())) return Needs::kFiniteInput;
    set_prices(task);
    woodbury(gram_matrix(), root(), users_, inverse(), own(), square(2));
    task.laps.mark(&cobeam_profile::inverse);
    set_amplitudes(task);
    const Needs needs = mix(task);
    task.laps.mark(&cobeam_profile::water_filling);
    return needs;
  }

  /// Writes the planned beams to `beams`, whose vectors are `pitch` apart, and adds their power to
  /// load[] and what they deliver to `delivered`.
  template <class Stored>
  void apply(const Task& task, Stored* beams, Index pitch, const double* gain, double* load,
             Delivered delivered, Prefetch& upcoming) noexcept {
    const ServingSet& cluster = task.cluster;
    const Index count = std::ssize(cluster.users);
    Index m = 0;
    for (const AntennaRun run : cluster.runs)
      for (Index a = 0; a < run.count; ++a) row_[m++] = (run.first + a) * users_ * 2 * pitch;
    for (Index i = 0; i < count; ++i) column_[i] = cluster.users[i] * 2 * pitch;
    std::fill_n(power_.data(), cluster.antennas, V{});
    const Destination<Stored> to{beams, row_.data(), column_.data(), pitch};
    if (task.rule.kind == Rule::kMatched) {
      write_matched(cluster, to);
    } else {
      combine(channel(), mixture(), users_, cluster.antennas, count, to, power_.data(), upcoming);
      report(task, delivered);
    }
    m = 0;
    for (const Index b : cluster.transmitters) {
      V sum{};
      for (Index a = 0; a < problem_.antennas(b); ++a) sum += power_[m++];
      load[b] += sum_lanes(sum) * gain[b] * gain[b];
    }
    task.laps.mark(&cobeam_profile::product);
  }

 private:
  /// A row length of an odd number of cache lines, so that rows do not compete for cache sets.
  static Index odd_lines(Index count) noexcept {
    constexpr Index kPerLine = 64 / sizeof(V);
    return ((count + kPerLine - 1) / kPerLine | 1) * kPerLine;
  }

  Planes<V> channel() const noexcept {
    V* data = planes_.data();
    return {data, data + users_ * stride_, data + 2 * users_ * stride_, stride_};
  }
  Mixture<V> mixture() const noexcept {
    V* data = mixture_.data();
    return {data, data + users_ * side_, data + 2 * users_ * side_, side_};
  }
  Square<V> square(Index n) const noexcept { return {&squares_[n * users_ * side_], side_}; }
  Square<V> gram_matrix() const noexcept { return square(0); }
  Square<V> inverse() const noexcept { return square(1); }
  V* root() const noexcept { return &per_user_[0]; }
  V* own() const noexcept { return &per_user_[users_]; }
  V* interference() const noexcept { return &per_user_[2 * users_]; }
  // These two are indexed by position in the cluster, the others by user.
  V* amplitude() const noexcept { return &per_user_[3 * users_]; }
  V* energy() const noexcept { return &per_user_[4 * users_]; }

  static V at(const double* array, const Task& task, Index user) noexcept {
    return load<V>(array + user * task.padded + task.subband);
  }

  /// 1 in the lanes that hold a subband and 0 in the rest.
  V live(const Task& task) const noexcept {
    V result{};
    for (int l = 0; l < N; ++l) result[l] = task.subband + l < problem_.subbands;
    return result;
  }

  template <class In>
  void read(const Task& task, const In* h, const double* gain) noexcept {
    using Wide = std::common_type_t<In, T>;
    Wide* scale;
    if constexpr (sizeof(Wide) == 4)
      scale = scale_single_.data();
    else
      scale = scale_double_.data();
    for (const Index b : task.cluster.transmitters)
      std::fill_n(scale + 2 * problem_.first_antenna[b], 2 * problem_.antennas(b),
                  static_cast<Wide>(gain[b] * std::sqrt(problem_.budget[b])));
    const Index antennas = problem_.antennas(), length = 2 * users_ * antennas;
    const In* subbands[N];
    for (int l = 0; l < N; ++l)
      subbands[l] = h + std::min(task.subband + l, problem_.subbands - 1) * length;
    for (Index k = 0; k < users_; ++k) {
      Index column = 0;
      for (const AntennaRun run : task.cluster.runs) {
        gather<V>(subbands, 2 * (k * antennas + run.first), length, run.count,
                  scale + 2 * run.first, static_cast<Wide>(user_scale_[k]),
                  channel().at(k, column));
        column += run.count;
      }
    }
  }

  void set_prices(const Task& task) noexcept {
    const Rule& rule = task.rule;
    const bool protect_all = rule.protect_all || task.cluster.antennas >= users_;
    // With too few antennas the Gram matrix is singular, and a higher price only adds rounding.
    const T unbounded = task.cluster.antennas >= users_ ? T(1e12) : T(1e9);
    for (Index k = 0; k < users_; ++k) {
      const double weight = task.slot.weights[k];
      const V unit = 1 / at_least(gram_matrix()[k][k].re, splat<V>(1e10 * kTiny));
      V price{};
      if (rule.kind == Rule::kWaterFill || rule.kind == Rule::kProportional)
        price = interference_price(splat<V>(weight), at(rule.signal, task, k),
                                   at(rule.disturbance, task, k));
      else if (weight > 0 && (protect_all || task.group.serves[k]))
        price = rule.kind == Rule::kZeroForcing ? unit * unbounded : splat<V>(rule.price);
      // A price too small to steer any beam still keeps the user's own beam defined.
      root()[k] = square_root(at_least(price, unit * T(kSingle ? 1e-8 : 1e-14)));
    }
  }

  void set_amplitudes(const Task& task) noexcept {
    const Rule& rule = task.rule;
    const V mask = live(task);
    for (Index i = 0; i < std::ssize(task.cluster.users); ++i) {
      const Index k = task.cluster.users[i];
      const T weight = static_cast<T>(task.slot.weights[k]);
      const V delivers = own()[k], diagonal = inverse()[k][k].re;
      V result;
      if (rule.kind == Rule::kWaterFill || rule.kind == Rule::kProportional) {
        const V yield = delivers / (root()[k] * root()[k] * diagonal);  // signal per priced power
        const V current = at(rule.own_signal, task, k) * static_cast<T>(rule.level);
        const V total = at(rule.signal, task, k) + at(rule.disturbance, task, k);
        const V signal =
            rule.kind == Rule::kWaterFill
                ? water_fill(current, total, weight * yield, yield * static_cast<T>(rule.seed))
                : weight * yield * (current / total);
        result = square_root(signal) * root()[k] / delivers;
      } else {
        result = 1 / square_root(beam_norm(task.cluster, k));
      }
      const auto silent = (delivers <= kTiny) | (splat<V>(weight) <= 0);
      amplitude()[i] = silent ? V{} : result * mask;
      energy()[i] = amplitude()[i] * amplitude()[i];
    }
  }

  /// The squared norm of G^H R N e_k.
  V beam_norm(const ServingSet& cluster, Index k) const noexcept {
    const Split<V>* row = inverse()[k];
    const V whole = row[k].re * own()[k];
    V norm = whole;  // (N - N^2)_kk
    for (Index j = 0; j < users_; ++j)
      if (j != k) norm -= squared(row[j]);
    if (all_lanes(norm >= whole * T(0.125))) return norm;
    // That cancels once users outnumber antennas, so form the beam instead.
    norm = V{};
    for (Index m = 0; m < cluster.antennas; ++m) {
      Split<V> weight{};
      for (Index j = 0; j < users_; ++j) {
        const Planes<V> g = channel().at(j, m);
        weight.re += root()[j] * (*g.re * row[j].re - *g.im * row[j].im);
        weight.im += root()[j] * (*g.re * row[j].im + *g.im * row[j].re);
      }
      norm += squared(weight);
    }
    return at_least(norm, splat<V>(kTiny));
  }

  /// Fills the mixture R N diag(amplitude) and the interference, and bounds the rounding error.
  Needs mix(const Task& task) noexcept {
    const Index count = std::ssize(task.cluster.users);
    const Index* served = task.cluster.users.data();
    const Mixture<V> x = mixture();
    const V *amplitudes = amplitude(), *energies = energy();
    // `terms` is the energy of the terms that the product sums, and so scales its rounding error.
    Index position = 0;  // of user k in the cluster, or of the next one after it
    V terms{}, condition{}, exposure{};
    for (Index k = 0; k < users_; ++k) {
      const V r = root()[k], strength = gram_matrix()[k][k].re;
      const Split<V>* row = inverse()[k];
      V leaked{}, kept{};
      const auto fill = [&](Index i) {
        const Split<V> entry = row[served[i]];
        const V re = entry.re * amplitudes[i], im = entry.im * amplitudes[i];
        x.set(k, i, re * r, im * r);
        return re * re + im * im;
      };
      Index i = 0;
      for (; i < position; ++i) leaked += fill(i);
      if (i < count && served[i] == k) {
        kept = fill(i++);
        ++position;
      }
      for (; i < count; ++i) leaked += fill(i);
      const V price = r * r;
      interference()[k] = leaked / price;
      terms += (leaked + kept) * (price * strength);
      condition = at_least(price * strength * row[k].re, condition);
      exposure = at_least(strength / (1 + interference()[k]), exposure);
    }
    if (!all_lanes(terms <= std::numeric_limits<T>::max())) return Needs::kFiniteInput;
    // The stray power at a user, over its interference plus noise, is about error * epsilon^2.
    const V error = terms * exposure;
    if (all_lanes((condition < T(2e3)) & (error < T(2e9)))) return Needs::kSingle;
    if (!all_lanes((condition < T(1e11)) & (error < T(1e26)))) return Needs::kMore;
    // Rounding the beams to single precision afterwards strays by power * exposure * epsilon^2.
    V power{};
    for (Index i = 0; i < count; ++i)
      power += energies[i] * inverse()[served[i]][served[i]].re * own()[served[i]];
    return all_lanes(power * exposure < T(2e10)) ? Needs::kDoubleArithmetic : Needs::kDouble;
  }

  void report(const Task& task, Delivered delivered) const noexcept {
    for (Index k = 0; k < users_; ++k) {
      double* to = delivered.interference + k * task.padded + task.subband;
      store(to, load<V>(to) + interference()[k]);
    }
    for (Index i = 0; i < std::ssize(task.cluster.users); ++i) {
      const Index k = task.cluster.users[i];
      const V received = amplitude()[i] * own()[k] / root()[k];
      store(delivered.signal + k * task.padded + task.subband, received * received);
    }
  }

  Needs match(const Task& task) noexcept {
    const V mask = live(task);
    for (Index i = 0; i < std::ssize(task.cluster.users); ++i) {
      const Index k = task.cluster.users[i];
      const Planes<V> row = channel().at(k, 0);
      V norm{};
      for (Index m = 0; m < task.cluster.antennas; ++m)
        norm += squared(Split<V>{row.re[m], row.im[m]});
      if (!all_lanes(norm <= std::numeric_limits<T>::max())) return Needs::kFiniteInput;
      const auto silent = (norm <= kTiny) | (splat<V>(task.slot.weights[k]) <= 0);
      amplitude()[i] = silent ? V{} : mask / square_root(norm);
    }
    return Needs::kSingle;
  }

  template <class Stored>
  void write_matched(const ServingSet& cluster, Destination<Stored> to) noexcept {
    for (Index m = 0; m < cluster.antennas; ++m)
      for (Index i = 0; i < std::ssize(cluster.users); ++i) {
        const Planes<V> entry = channel().at(cluster.users[i], m);
        const Split<V> beam{*entry.re * amplitude()[i], -*entry.im * amplitude()[i]};
        store(to.data + to.row[m] + to.column[i], beam.re);
        store(to.data + to.row[m] + to.column[i] + to.imaginary, beam.im);
        power_[m] += squared(beam);
      }
  }

  const Problem& problem_;
  const Index users_, stride_, side_;
  Buffer<V> planes_;
  Buffer<Split<V>> squares_;
  Buffer<V> mixture_, per_user_, power_;
  Buffer<float> scale_single_;
  Buffer<double> scale_double_, user_scale_;
  Buffer<Index> row_, column_;
};

}  // namespace cobeam
