// WMMSE by block coordinate ascent: each transmitter's block is solved exactly, under its own
// power multiplier, so every iterate is feasible and none is worse than the one before.
#include <algorithm>

#include "kernels/bisection.hpp"
#include "kernels/diagonalise.hpp"
#include "kernels/rates.hpp"
#include "kernels/water_filling.hpp"
#include "solvers/method.hpp"

namespace cobeam {
namespace {

// Rounds over the transmitters of one sync group between two updates of the receivers.
constexpr int kMaxRounds = 8;

class Wmmse final : public Method {
 public:
  Wmmse(const Problem& problem, const Options& options)
      : problem_(problem),
        groups_(problem.active_groups()),
        opening_(make_linear(Linear::kRzf, problem, options)),
        subbands_(problem.subbands),
        users_(problem.users),
        antennas_(problem.antennas()),
        headroom_(options.double_precision ? 1 - 1e-13 : 1 - 2e-6),
        h_(subbands_ * users_ * antennas_),
        v_(h_.size()),
        other_(h_.size()),
        basis_(h_.size()),
        coefficients_(h_.size()),
        received_(subbands_ * users_ * users_),
        target_(subbands_ * users_),
        matrix_(users_ * users_),
        vectors_(users_ * users_),
        residual_(users_ * users_),
        row_(std::max(users_, antennas_)),
        signal_(subbands_ * users_),
        disturbance_(signal_.size()),
        price_(signal_.size()),
        curvature_(subbands_ * antennas_),
        energy_(signal_.size()),
        answer_(problem) {}

  void restart(std::span<const int>) noexcept override {
    opening_->restart({});
    refined_ = has_history_ = false;
  }

  Iteration iterate(const Slot& slot, bool first, const Deadline& deadline) noexcept override {
    if (first) {
      Iteration result = opening_->iterate(slot, true, deadline);
      if (result.outcome == Outcome::kUnusable) return result;
      has_history_ = std::exchange(refined_, false);
      if (result.outcome == Outcome::kFinal) result.outcome = Outcome::kComplete;
      return result;
    }
    const Nanoseconds started = deadline.clock.now();
    if (!refined_) take_over(slot);
    bool whole = true;
    for (const auto& members : groups_)
      if (whole) whole = update_group(members, slot, deadline);
    const Nanoseconds updated = deadline.clock.now();
    score(slot);
    const Nanoseconds scored = deadline.clock.now();
    score_cost_.record(static_cast<double>(scored - updated));
    // A cut iteration has still ascended, so it is enough that the next one can get under way.
    if (whole || iteration_cost_.typical() == 0)
      iteration_cost_.record(static_cast<double>(scored - started));
    return {whole ? Outcome::kComplete : Outcome::kCut, answer_.objective};
  }

  double next_cost() noexcept override {
    // Until an iteration has been timed, go by the opening, which does a small part of its work.
    return iteration_cost_.typical() > 0 ? iteration_cost_.cautious() : 30 * opening_->next_cost();
  }

  const Answer& answer() const noexcept override { return refined_ ? answer_ : opening_->answer(); }

  void write(Precoder out) noexcept override {
    if (!refined_) return opening_->write(out);
    out.reals([&]<class T>(T* reals) {
      auto* to = reinterpret_cast<std::complex<T>*>(reals);
      for_each_weight([&](Index b, Index i) {
        to[i] = std::complex<T>(v_[i] * std::sqrt(problem_.budget[b]));
      });
    });
  }

 private:
  template <class Visit>
  void for_each_weight(Visit visit) const noexcept {
    for (Index f = 0; f < subbands_; ++f)
      for (Index b = 0; b < problem_.transmitters(); ++b) {
        const Index begin = (f * antennas_ + problem_.first_antenna[b]) * users_;
        for (Index i = begin; i < begin + problem_.antennas(b) * users_; ++i) visit(b, i);
      }
  }

  /// Normalises the channel, and starts from the better of RZF and the last slot's precoder.
  void take_over(const Slot& slot) noexcept {
    slot.h.reals([&](const auto* reals) {
      for (Index row = 0; row < subbands_ * users_; ++row)
        for (Index b = 0; b < problem_.transmitters(); ++b) {
          const double scale = std::sqrt(problem_.budget[b] / problem_.noise[row % users_]);
          for (Index m = problem_.first_antenna[b]; m < problem_.first_antenna[b + 1]; ++m)
            h_[row * antennas_ + m] = Complex(as_complex(reals)[row * antennas_ + m]) * scale;
        }
    });
    const double carried = has_history_ ? score(slot) : -1;
    v_.swap(other_);
    opening_->write({v_.data(), true});
    for_each_weight([&](Index b, Index i) {
      if (problem_.budget[b] > 0) v_[i] /= std::sqrt(problem_.budget[b]);
    });
    if (score(slot) < carried) {
      v_.swap(other_);
      score(slot);
    }
    refined_ = true;
  }

  const Complex* channel(Index f, Index user) const noexcept {
    return &h_[(f * users_ + user) * antennas_];
  }

  /// Sets received_ to the group's amplitudes.
  void receive(const std::vector<Index>& members) noexcept {
    std::fill(received_.begin(), received_.end(), Complex{});
    for (Index f = 0; f < subbands_; ++f)
      for (Index k = 0; k < users_; ++k)
        for (const Index b : members)
          add_received(channel(f, k), &v_[f * antennas_ * users_], problem_.first_antenna[b],
                       problem_.first_antenna[b + 1], users_,
                       &received_[(f * users_ + k) * users_]);
  }

  /// Adds the powers in received_, times `sign`, to the users' totals.
  void count_received(double sign) noexcept {
    for (Index row = 0; row < subbands_ * users_; ++row) {
      const Reception part = reception(&received_[row * users_], users_, row % users_);
      signal_[row] = std::max(0.0, signal_[row] + sign * part.signal);
      disturbance_[row] = std::max(1.0, disturbance_[row] + sign * part.interference);
    }
  }

  double score(const Slot& slot) noexcept {
    std::fill(signal_.begin(), signal_.end(), 0.0);
    std::fill(disturbance_.begin(), disturbance_.end(), 1.0);
    for (const auto& members : groups_) {
      receive(members);
      count_received(1);
    }
    answer_.objective = 0;
    for (Index k = 0; k < users_; ++k) {
      answer_.rates[k] = mean_rate(subbands_, [&](Index f) {
        return signal_[f * users_ + k] / disturbance_[f * users_ + k];
      });
      answer_.objective += slot.weights[k] * answer_.rates[k];
    }
    answer_.scored_rates = answer_.rates;
    std::fill(answer_.power.begin(), answer_.power.end(), 0.0);
    for_each_weight(
        [&](Index b, Index i) { answer_.power[b] += squared(v_[i]) * problem_.budget[b]; });
    return answer_.objective;
  }

  /// Fixes the receivers, then improves the group's transmitters in turn. False if cut short.
  bool update_group(const std::vector<Index>& members, const Slot& slot,
                    const Deadline& deadline) noexcept {
    if (groups_.size() > 1) receive(members);  // a lone group's amplitudes are left from `score`
    for (Index row = 0; row < subbands_ * users_; ++row) {
      const double weight = slot.weights[row % users_];
      price_[row] = interference_price(weight, signal_[row], disturbance_[row]);
      target_[row] = weight * received_[row * users_ + row % users_] / disturbance_[row];
    }
    count_received(-1);
    double first_change = 0;
    for (int round = 0; round < (members.size() > 1 ? kMaxRounds : 1); ++round) {
      double change = 0;
      for (const Index b : members) {
        if (!deadline.allows(2 * score_cost_.cautious())) return false;
        if (round == 0)
          for (Index f = 0; f < subbands_; ++f) find_basis(b, f);
        change += update_transmitter(b);
      }
      if (round == 0) first_change = change;
      if (change <= 1e-4 * first_change) break;
    }
    count_received(1);
    return true;
  }

  Index rank(Index b) const noexcept { return std::min(problem_.antennas(b), users_); }
  /// Where basis vector r of transmitter b starts in basis_, and its place in curvature_.
  Complex* basis(Index b, Index f, Index r) noexcept {
    return &basis_[(f * antennas_ + problem_.first_antenna[b]) * users_ + r * problem_.antennas(b)];
  }
  std::span<double> curvatures(Index b) noexcept {
    return std::span(curvature_)
        .subspan(problem_.first_antenna[b] * subbands_, rank(b) * subbands_);
  }

  /// Diagonalises H^H diag(price) H for one transmitter and subband, through the smaller Gram
  /// matrix. Directions in its null space get zero vectors.
  void find_basis(Index b, Index f) noexcept {
    const Index n = problem_.antennas(b), size = rank(b), first = problem_.first_antenna[b];
    const double* price = &price_[f * users_];
    std::fill_n(matrix_.begin(), size * size, Complex{});
    for (Index k = 0; k < users_; ++k) {
      const Complex* h = channel(f, k) + first;
      if (n <= users_) {
        for (Index m = 0; m < n; ++m) add_scaled(&matrix_[m * n], price[k] * std::conj(h[m]), h, n);
        continue;
      }
      for (Index j = 0; j <= k; ++j) {
        Complex sum;
        for (Index m = 0; m < n; ++m) sum += times(h[m], std::conj(channel(f, j)[first + m]));
        matrix_[k * size + j] = sum * std::sqrt(price[k] * price[j]);
        matrix_[j * size + k] = std::conj(matrix_[k * size + j]);
      }
    }
    diagonalise(matrix_.data(), vectors_.data(), size);
    double largest = 0;
    for (Index r = 0; r < size; ++r) largest = std::max(largest, matrix_[r * size + r].real());
    for (Index r = 0; r < size; ++r) {
      const double value = matrix_[r * size + r].real();
      Complex* vector = basis(b, f, r);
      std::fill_n(vector, n, Complex{});
      curvatures(b)[f * size + r] = std::max(value, 0.0);
      if (!(value > 1e-14 * largest)) continue;
      if (n <= users_) {
        std::copy_n(&vectors_[r * n], n, vector);
        continue;
      }
      for (Index k = 0; k < users_; ++k)
        add_scaled(vector, std::conj(vectors_[r * size + k]) * std::sqrt(price[k] / value),
                   channel(f, k) + first, n);
      for (Index m = 0; m < n; ++m) vector[m] = std::conj(vector[m]);
    }
  }

  /// Adds `sign` times what transmitter b sends on subband f to received_.
  void add_transmitter(Index b, Index f, double sign) noexcept {
    for (Index k = 0; k < users_; ++k)
      for (Index m = problem_.first_antenna[b]; m < problem_.first_antenna[b + 1]; ++m)
        add_scaled(&received_[(f * users_ + k) * users_], sign * channel(f, k)[m],
                   &v_[(f * antennas_ + m) * users_], users_);
  }

  /// V = (mu + H^H diag(price) H)^-1 H^H (diag(target) - diag(price) * received from the rest of
  /// the group), with the least mu that meets the budget. Returns the squared change in V.
  double update_transmitter(Index b) noexcept {
    const Index n = problem_.antennas(b), size = rank(b), first = problem_.first_antenna[b];
    for (Index f = 0; f < subbands_; ++f) {
      add_transmitter(b, f, -1);
      for (Index k = 0; k < users_; ++k) {
        const Index row = f * users_ + k;
        for (Index i = 0; i < users_; ++i)
          residual_[k * users_ + i] = -price_[row] * received_[row * users_ + i];
        residual_[k * users_ + k] += target_[row];
      }
      for (Index r = 0; r < size; ++r) {
        Complex* z = &coefficients_[(f * size + r) * users_];
        std::fill_n(z, users_, Complex{});
        for (Index k = 0; k < users_; ++k) {
          Complex gain;
          for (Index m = 0; m < n; ++m) gain += times(channel(f, k)[first + m], basis(b, f, r)[m]);
          add_scaled(z, std::conj(gain), &residual_[k * users_], users_);
        }
        for (Index i = 0; i < users_; ++i)
          if (!problem_.serves(b, i)) z[i] = 0;
        energy_[f * size + r] = squared_norm(std::span(z, users_));
      }
    }
    const double mu =
        power_multiplier(std::span(energy_).first(subbands_ * size), curvatures(b), headroom_);
    double change = 0, load = 0;
    for (Index f = 0; f < subbands_; ++f)
      for (Index m = 0; m < n; ++m) {
        std::fill_n(row_.begin(), users_, Complex{});
        for (Index r = 0, at = f * size; r < size; ++r, ++at)
          if (energy_[at] > 0)
            add_scaled(row_.data(), basis(b, f, r)[m] / (mu + curvatures(b)[at]),
                       &coefficients_[at * users_], users_);
        Complex* v = &v_[(f * antennas_ + first + m) * users_];
        for (Index i = 0; i < users_; ++i) {
          change += squared(row_[i] - v[i]);
          load += squared(v[i] = row_[i]);
        }
      }
    // An ill-conditioned basis is not quite orthonormal, so the budget is checked on V itself.
    const double trim = load > headroom_ ? std::sqrt(headroom_ / load) : 1;
    for (Index f = 0; f < subbands_; ++f) {
      Complex* v = &v_[(f * antennas_ + first) * users_];
      for (Index i = 0; i < n * users_; ++i) v[i] = std::isfinite(load) ? v[i] * trim : 0;
      add_transmitter(b, f, 1);
    }
    return change;
  }

  const Problem problem_;
  const std::vector<std::vector<Index>> groups_;
  const std::unique_ptr<Method> opening_;
  const Index subbands_, users_, antennas_;
  const double headroom_;
  std::vector<Complex> h_, v_, other_, basis_, coefficients_;
  std::vector<Complex> received_;  // (subbands, users, streams), from one group
  std::vector<Complex> target_, matrix_, vectors_, residual_, row_;
  std::vector<double> signal_, disturbance_, price_;  // (subbands, users)
  std::vector<double> curvature_, energy_;
  Answer answer_;
  bool refined_ = false, has_history_ = false;
  Cost iteration_cost_, score_cost_;
};

}  // namespace

std::unique_ptr<Method> make_wmmse(const Problem& problem, const Options& options) {
  return std::make_unique<Wmmse>(problem, options);
}

}  // namespace cobeam
