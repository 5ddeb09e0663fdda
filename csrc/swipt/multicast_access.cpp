// The beams V of a message minimise
//
//   ||R (T - S V)||^2 + tr(V^H D V) - 2 re tr(C^H V).
//
// S has a row for each stream of each receiver, T holds the targets, and the diagonal R holds the
// roots of the receivers' multipliers. The diagonal D is what power costs at each antenna, and C is
// the pull of the proximal term and of the harvesters. By Woodbury's identity,
//
//   V = V0 + D^-1 S^H R (I + R G R)^-1 R (T - S V0),   with V0 = D^-1 C and G = S D^-1 S^H.
//
// A receiver with rate to spare has no multiplier, so its rows drop out of that system. All
// messages have the same S, so they are solved together, one in each lane of a vector.
#include "swipt/multicast_access.hpp"

#include "kernels/cholesky.hpp"
#include "kernels/complex.hpp"

namespace cobeam {
namespace {

using PerMessage = Vector<double, kWideBytes / 8>;
using MessageEntry = Split<PerMessage>;
constexpr Index kMessagesAtOnce = kLanes<PerMessage>;
constexpr double kLeastCurvature = 1e-10;  // of the curvature without the receivers

/// For each i below `count`, calls take(i, sum of entry(i, t) x[t]) over t in [begin, end).
template <class Entry, class Take>
COBEAM_INLINE void shared_product(Index count, Entry entry, const MessageEntry* x, Index begin,
                                  Index end, Take take) noexcept {
  detail::for_each_strip<4>(0, count, [&](auto height, Index i) {
    constexpr int kRows = decltype(height)::value;
    PerMessage re[kRows] = {}, im[kRows] = {};
    for (Index t = begin; t < end; ++t) {
      const PerMessage xr = x[t].re, xi = x[t].im;
      COBEAM_UNROLL
      for (int r = 0; r < kRows; ++r) {
        const Complex a = entry(i + r, t);
        re[r] += a.real() * xr;
        im[r] += a.real() * xi;
        re[r] -= a.imag() * xi;
        im[r] += a.imag() * xr;
      }
    }
    COBEAM_UNROLL
    for (int r = 0; r < kRows; ++r) take(i + r, MessageEntry{re[r], im[r]});
  });
}

/// re(a conj(b))
COBEAM_INLINE PerMessage overlap(MessageEntry a, MessageEntry b) noexcept {
  return a.re * b.re + a.im * b.im;
}

/// The messages of one vector. A lane without a message has no head, and so stays at zero.
struct MessageGroup {
  std::vector<PerMessage> may_send, slope, spread;  // by head: 1 or 0; the load's slope; D^-1
  std::vector<PerMessage> hears, root;              // 1 or 0 by row; R by priced row
  std::vector<MessageEntry> centre, beams;          // (streams, antennas)
  std::vector<MessageEntry> energy;                 // (harvesters, streams, antennas)
  std::vector<MessageEntry> target, residual;       // (streams, rows): T, and T - S V
  std::vector<MessageEntry> factor;                 // L, where L L^H = I + R G R
};

class AccessInLanes final : public AccessLagrangian {
 public:
  AccessInLanes(const MulticastSubproblem& problem, const MultiplierPlaces& places)
      : p_(problem),
        at_(places),
        heads_(p_.fronthaul.count),
        messages_(std::ssize(p_.weights)),
        harvesters_(std::ssize(p_.demand)),
        streams_(p_.access.streams),
        rows_(p_.access.count * streams_),
        antennas_(p_.access.antennas),
        entries_(streams_ * antennas_),
        head_grams_(rows_ * rows_ * heads_),
        work_(rows_),
        direction_(antennas_),
        columns_(rows_ * streams_) {
    priced_.reserve(rows_);
    for (Index r = 0; r < rows_; ++r)
      for (Index c = 0; c < rows_; ++c)
        for (Index m = 0; m < antennas_; ++m)
          head_grams_[(r * rows_ + c) * heads_ + p_.head[m]] +=
              times(row(r)[m], std::conj(row(c)[m]));
    for (Index first = 0; first < messages_; first += kMessagesAtOnce)
      groups_.push_back(group_from(first));
  }

  double form(const double* multipliers, double* gradient) noexcept override {
    priced_.clear();
    for (Index r = 0; r < rows_; ++r)
      if (multipliers[at_.receiver[r / streams_]] > 0) priced_.push_back(r);
    double proximal = 0;
    for (MessageGroup& group : groups_) {
      factorise(group, multipliers);
      for (Index s = 0; s < streams_; ++s) form_stream(group, s, multipliers);
      proximal += add_constraints(group, gradient);
    }
    return proximal;
  }

  // A constraint whose gradient in the beams is P has the curvature 2 P^H Q^-1 P, where Q is the
  // Lagrangian's quadratic form. That is 2 (P^H D^-1 P - ||L^-1 R S D^-1 P||^2).
  void add_curvature(double* diagonal) noexcept override {
    for (MessageGroup& group : groups_) {
      for (Index k = 0; k < p_.access.count; ++k)
        diagonal[at_.receiver[k]] += sum_lanes(receiver_curvature(group, k));
      for (Index begin = 0, end = 0; begin < antennas_; begin = end) {
        const Index n = p_.head[begin];
        while (end < antennas_ && p_.head[end] == n) ++end;
        const PerMessage value = curvature_along(group, group.beams.data(), begin, end);
        diagonal[at_.powers + n] += sum_lanes(value);
        diagonal[at_.loads + n] += sum_lanes(value * group.slope[n] * group.slope[n]);
      }
      for (Index q = 0; q < harvesters_; ++q)
        diagonal[at_.harvesters + q] +=
            sum_lanes(curvature_along(group, &group.energy[q * entries_], 0, antennas_)) / 4;
    }
  }

  MulticastSubproblem::Matrix beams() const override {
    MulticastSubproblem::Matrix result(messages_ * entries_);
    for (Index j = 0; j < messages_; ++j)
      for (Index i = 0; i < entries_; ++i) {
        const MessageEntry& entry = groups_[j / kMessagesAtOnce].beams[by_stream(i)];
        const Index lane = j % kMessagesAtOnce;
        result[j * entries_ + i] = {entry.re[lane], entry.im[lane]};
      }
    return result;
  }

 private:
  const Complex* row(Index r) const noexcept { return p_.access.rows.data() + r * antennas_; }
  Index priced() const noexcept { return std::ssize(priced_); }
  /// From a place in (antennas, streams) to that in (streams, antennas).
  Index by_stream(Index i) const noexcept { return i % streams_ * antennas_ + i / streams_; }
  Square<PerMessage> factor(MessageGroup& group) const noexcept {
    return {group.factor.data(), priced()};
  }

  MessageGroup group_from(Index first) const {
    MessageGroup group;
    for (auto* part : {&group.may_send, &group.slope, &group.spread}) part->resize(heads_);
    for (auto* part : {&group.hears, &group.root}) part->resize(rows_);
    for (auto* part : {&group.centre, &group.beams}) part->resize(entries_);
    for (auto* part : {&group.target, &group.residual}) part->resize(streams_ * rows_);
    group.energy.resize(harvesters_ * entries_);
    group.factor.resize(rows_ * rows_);
    for (Index j = first; j < std::min(first + kMessagesAtOnce, messages_); ++j) {
      const Index lane = j - first;
      const auto put = [lane](MessageEntry& entry, Complex value) {
        entry.re[lane] = value.real();
        entry.im[lane] = value.imag();
      };
      for (Index n = 0; n < heads_; ++n) {
        const double slope = p_.slope[n * messages_ + j];
        if (!std::isfinite(slope)) continue;
        group.may_send[n][lane] = 1;
        group.slope[n][lane] = slope;
      }
      for (Index r = 0; r < rows_; ++r) {
        const Index wanted = p_.message[r / streams_];
        group.hears[r][lane] = j > 0 || wanted == 0;
        for (Index s = 0; s < streams_ && wanted == j; ++s)
          put(group.target[s * rows_ + r], p_.access.target[r * streams_ + s]);
      }
      for (Index i = 0; i < entries_; ++i) {
        put(group.centre[by_stream(i)], p_.beams[j * entries_ + i]);
        for (Index q = 0; q < harvesters_; ++q)
          put(group.energy[q * entries_ + by_stream(i)],
              p_.energy[(q * messages_ + j) * entries_ + i]);
      }
    }
    return group;
  }

  /// An entry of G.
  MessageEntry gram(const MessageGroup& group, Index r, Index c) const noexcept {
    const Complex* parts = &head_grams_[(r * rows_ + c) * heads_];
    MessageEntry sum{};
    for (Index n = 0; n < heads_; ++n) {
      sum.re += parts[n].real() * group.spread[n];
      sum.im += parts[n].imag() * group.spread[n];
    }
    return sum;
  }

  void factorise(MessageGroup& group, const double* multipliers) const noexcept {
    for (Index n = 0; n < heads_; ++n)
      group.spread[n] = group.may_send[n] / (p_.beam_cost + multipliers[at_.powers + n] +
                                             multipliers[at_.loads + n] * group.slope[n]);
    const Square<PerMessage> system = factor(group);
    for (Index i = 0; i < priced(); ++i) {
      const Index r = priced_[i];
      group.root[i] = std::sqrt(multipliers[at_.receiver[r / streams_]]) * group.hears[r];
      for (Index j = 0; j <= i; ++j)
        system[i][j] = scaled(gram(group, r, priced_[j]), group.root[i] * group.root[j]);
      system[i][i].re += 1;
    }
    cholesky(system, priced());
  }

  /// Replaces the priced rows in `work_` by L^-1 R times them, and returns their squared norm.
  PerMessage whiten(MessageGroup& group) noexcept {
    const Square<PerMessage> lower = factor(group);
    for (Index i = 0; i < priced(); ++i) work_[i] = scaled(work_[i], group.root[i]);
    PerMessage norm{};
    for (Index i = 0; i < priced(); ++i) {
      const MessageEntry solved = work_[i] = scaled(work_[i], lower[i][i].re);
      norm += squared(solved);
      const MessageEntry negated{-solved.re, -solved.im};
      for (Index j = i + 1; j < priced(); ++j)
        work_[j] = multiply_add(work_[j], lower[j][i], negated);
    }
    return norm;
  }

  /// Replaces the priced rows in `work_` by R L^-H times them.
  void colour(MessageGroup& group) noexcept {
    const Square<PerMessage> lower = factor(group);
    for (Index i = priced() - 1; i >= 0; --i) {
      const MessageEntry solved = scaled(work_[i], lower[i][i].re);
      work_[i] = scaled(solved, group.root[i]);
      const MessageEntry negated{-solved.re, -solved.im};
      for (Index j = 0; j < i; ++j)
        work_[j] = multiply_add(work_[j], conjugate(lower[i][j]), negated);
    }
  }

  /// Writes to `work_` the priced rows of S x, for an x that is zero outside [begin, end).
  void receive(const MessageEntry* x, Index begin, Index end) noexcept {
    shared_product(
        priced(), [&](Index i, Index m) { return row(priced_[i])[m]; }, x, begin, end,
        [&](Index i, MessageEntry sum) { work_[i] = sum; });
  }

  void form_stream(MessageGroup& group, Index s, const double* multipliers) noexcept {
    MessageEntry* v = &group.beams[s * antennas_];
    const MessageEntry* target = group.target.data() + s * rows_;
    for (Index m = 0, i = s * antennas_; m < antennas_; ++m, ++i) {
      MessageEntry pull = scaled(group.centre[i], splat<PerMessage>(p_.beam_cost));
      for (Index q = 0; q < harvesters_; ++q)
        pull = pull + scaled(group.energy[q * entries_ + i],
                             splat<PerMessage>(multipliers[at_.harvesters + q] / 2));
      v[m] = scaled(pull, group.spread[p_.head[m]]);
    }
    receive(v, 0, antennas_);
    for (Index i = 0; i < priced(); ++i) work_[i] = target[priced_[i]] - work_[i];
    whiten(group);
    colour(group);
    shared_product(
        antennas_, [&](Index m, Index i) { return std::conj(row(priced_[i])[m]); }, work_.data(), 0,
        priced(),
        [&](Index m, MessageEntry sum) { v[m] = v[m] + scaled(sum, group.spread[p_.head[m]]); });
    shared_product(
        rows_, [&](Index r, Index m) { return row(r)[m]; }, v, 0, antennas_,
        [&](Index r, MessageEntry sum) {
          group.residual[s * rows_ + r] = scaled(target[r] - sum, group.hears[r]);
        });
  }

  /// Returns the proximal term.
  double add_constraints(const MessageGroup& group, double* gradient) const noexcept {
    for (Index k = 0; k < p_.access.count; ++k) {
      PerMessage loss{};
      for (Index s = 0; s < streams_; ++s)
        for (Index r = k * streams_; r < (k + 1) * streams_; ++r)
          loss += squared(group.residual[s * rows_ + r]);
      gradient[at_.receiver[k]] += sum_lanes(loss);
    }
    for (Index m = 0; m < antennas_;) {
      const Index n = p_.head[m];
      PerMessage power{};
      for (; m < antennas_ && p_.head[m] == n; ++m)
        for (Index i = m; i < entries_; i += antennas_) power += squared(group.beams[i]);
      gradient[at_.powers + n] += sum_lanes(power);
      gradient[at_.loads + n] += sum_lanes(power * group.slope[n]);
    }
    for (Index q = 0; q < harvesters_; ++q) {
      PerMessage energy{};
      for (Index i = 0; i < entries_; ++i)
        energy += overlap(group.energy[q * entries_ + i], group.beams[i]);
      gradient[at_.harvesters + q] -= sum_lanes(energy);
    }
    PerMessage distance{};
    for (Index i = 0; i < entries_; ++i) distance += squared(group.beams[i] - group.centre[i]);
    return p_.beam_cost * sum_lanes(distance);
  }

  static PerMessage curvature(PerMessage plain, PerMessage relief) noexcept {
    return 2 * at_least(plain - relief, kLeastCurvature * plain);
  }

  /// For P = S_k^H times the receiver's residual, of which S D^-1 P needs only its columns of G.
  PerMessage receiver_curvature(MessageGroup& group, Index k) noexcept {
    const Index first = k * streams_;
    PerMessage plain{}, relief{};
    for (Index c = 0; c < streams_; ++c) {
      for (Index i = 0; i < priced(); ++i)
        columns_[i * streams_ + c] = gram(group, priced_[i], first + c);
      for (Index r = 0; r < streams_; ++r) {
        const MessageEntry own = gram(group, first + r, first + c);
        for (Index s = 0, at = first; s < streams_; ++s, at += rows_)
          plain += overlap(own * group.residual[at + c], group.residual[at + r]);
      }
    }
    for (Index s = 0; s < streams_; ++s) {
      const MessageEntry* residual = &group.residual[s * rows_ + first];
      for (Index i = 0; i < priced(); ++i) {
        work_[i] = MessageEntry{};
        for (Index c = 0; c < streams_; ++c)
          work_[i] = multiply_add(work_[i], columns_[i * streams_ + c], residual[c]);
      }
      relief += whiten(group);
    }
    return curvature(plain, relief);
  }

  /// For a P of (streams, antennas) that is `from` on antennas [begin, end), and zero elsewhere.
  PerMessage curvature_along(MessageGroup& group, const MessageEntry* from, Index begin,
                             Index end) noexcept {
    PerMessage plain{}, relief{};
    for (Index s = 0; s < streams_; ++s, from += antennas_) {
      for (Index m = begin; m < end; ++m) {
        direction_[m] = scaled(from[m], group.spread[p_.head[m]]);
        plain += overlap(direction_[m], from[m]);
      }
      receive(direction_.data(), begin, end);
      relief += whiten(group);
    }
    return curvature(plain, relief);
  }

  const MulticastSubproblem& p_;
  const MultiplierPlaces& at_;
  const Index heads_, messages_, harvesters_, streams_, rows_, antennas_, entries_;
  std::vector<Complex> head_grams_;  // (rows, rows, heads): each head's part of S S^H
  std::vector<MessageGroup> groups_;
  std::vector<Index> priced_;  // the rows whose multiplier is not zero
  std::vector<MessageEntry> work_, direction_, columns_;
};

}  // namespace

std::unique_ptr<AccessLagrangian> make_access_lagrangian(const MulticastSubproblem& problem,
                                                         const MultiplierPlaces& places) {
  return std::make_unique<AccessInLanes>(problem, places);
}

}  // namespace cobeam
