#include "underlay/underlay_node.hpp"

#include <stdexcept>

#include "kernels/dense.hpp"
#include "kernels/diagonalise.hpp"
#include "kernels/projections.hpp"

namespace cobeam {
namespace {

constexpr double kTangentPace = 0.03;

/// tr(a b) of two Hermitian matrices.
double trace_of_product(const Complex* a, const Complex* b, Index entries) noexcept {
  using Pair = Vector<double, 2>;
  Pair sums[2] = {};
  for (Index i = 0; i < entries; ++i)
    sums[i & 1] += load<Pair>(reinterpret_cast<const double*>(a + i)) *
                   load<Pair>(reinterpret_cast<const double*>(b + i));
  return sum_lanes(sums[0] + sums[1]);
}

class Station final : public UnderlayNode {
 public:
  Station(UnderlayStation station, std::vector<Index> neighbours)
      : UnderlayNode(std::move(neighbours)),
        s_(std::move(station)),
        users_(s_.users),
        n_(s_.antennas),
        square_(n_ * n_),
        pairs_(users_ * users_),
        q_(users_ * square_),
        entry_price_(q_.size()),
        spectrum_(users_ * n_),
        received_(pairs_),
        signal_(users_),
        disturbance_(s_.noise),
        own_relief_(users_),
        gradient_(square_),
        work_(square_),
        vectors_(square_) {
    message.assign(2 * pairs_ + (s_.any_fronthaul ? users_ : 0), 0);
    std::fill_n(slack(), pairs_, 1 / static_cast<double>(s_.stations));
  }

  bool advance() override {
    if (round_ > 0) mix();
    if (round_++ % s_.rounds == 0) iterate();
    return true;
  }

  std::span<const Complex> covariances() const noexcept override { return q_; }
  std::span<const double> prices() const noexcept override {
    return std::span(message).first(pairs_);
  }
  std::span<const Complex> entry_prices() const noexcept override { return entry_price_; }
  double power_price() const noexcept override { return power_price_; }

 private:
  // The message is the state that stations average. The slacks always add up to the limit less the
  // leakage of all stations, so a station's share of the limit is its leakage plus its slack.
  double* price() noexcept { return message.data(); }
  double* slack() noexcept { return message.data() + pairs_; }
  // Per user: what interference there is worth to a station on average, by easing its fronthaul.
  double* relief() noexcept { return message.data() + 2 * pairs_; }

  void mix() {
    double own = 1;
    for (const double weight : s_.mixing) own -= weight;
    for (double& value : message) value *= own;
    for (std::size_t peer = 0; peer < peers.size(); ++peer) {
      if (inbox[peer].size() != message.size())
        throw std::invalid_argument("a peer is out of step");
      for (std::size_t i = 0; i < message.size(); ++i)
        message[i] += s_.mixing[peer] * inbox[peer][i];
    }
  }

  void iterate() noexcept {
    if (std::isfinite(s_.fronthaul)) move_tangent();
    double power = 0;  // like the leakage below, extrapolated by one step
    for (Index i = 0; i < users_; ++i) {
      Complex* q = &q_[i * square_];
      bool on = false;
      if (s_.step[i] > 0) {
        find_gradient(i);
        on = ascend(i);
        for (Index e = 0; e < square_; ++e)
          gradient_[e] = 2. * work_[e] - std::exchange(q[e], work_[e]);
        for (Index m = 0; m < n_; ++m) power += gradient_[m * n_ + m].real();
        if (s_.sparsity > 0) reprice_entries(i);
      }
      for (Index j = 0, pair = i * users_; j < users_; ++j, ++pair) {
        const double now = on ? trace_of_product(&s_.gram[j * square_], q, square_) : 0;
        const double change = now - std::exchange(received_[pair], now);
        if (j == i) continue;
        slack()[pair] -= change;
        price()[pair] =
            std::max(price()[pair] + s_.price_step[pair] * (change - slack()[pair]), 0.0);
      }
    }
    power_price_ = std::max(power_price_ + s_.power_step * (power - 1), 0.0);
    if (std::isfinite(s_.fronthaul)) reprice_fronthaul();
  }

  /// Moves the tangent of the fronthaul load. That is slow, so that the price can follow it. The
  /// slacks near their mean, so each station can tell what all of them leak to a user.
  void move_tangent() noexcept {
    for (Index j = 0; j < users_; ++j) {
      double heard = s_.noise[j];
      for (Index i = 0, pair = j; i < users_; ++i, pair += users_) {
        const double all = 1 - static_cast<double>(s_.stations) * slack()[pair];
        if (j != i) heard += std::min(std::max(s_.adaptive ? all : 0, received_[pair]), 1.0);
      }
      disturbance_[j] += kTangentPace * (heard - disturbance_[j]);
      signal_[j] += kTangentPace * (received_[j * users_ + j] - signal_[j]);
      const double worth = fronthaul_price_ * (1 / disturbance_[j] - 1 / total(j));
      const double change = s_.adaptive ? kTangentPace * (worth - own_relief_[j]) : 0;
      own_relief_[j] += change;
      relief()[j] += change;
    }
  }

  double total(Index i) const noexcept { return disturbance_[i] + signal_[i]; }

  /// Of the Lagrangian in beam i's covariance. The fronthaul load enters by its tangent.
  void find_gradient(Index i) noexcept {
    for (Index e = 0; e < square_; ++e) gradient_[e] = -entry_price_[i * square_ + e];
    for (Index j = 0; j < users_; ++j) {
      const double worth =
          j == i ? 1 - fronthaul_price_ / total(i)
                 : (s_.any_fronthaul ? static_cast<double>(s_.stations) * relief()[j] : 0) -
                       price()[i * users_ + j];
      if (worth == 0) continue;
      for (Index e = 0; e < square_; ++e) gradient_[e] += worth * s_.gram[j * square_ + e];
    }
    for (Index m = 0; m < n_; ++m) gradient_[m * n_ + m] -= power_price_ + s_.sparsity;
  }

  /// A proximal step onto the semidefinite cone, which leaves the covariance in work_. False if
  /// that is zero. The frame turns with the eigenvectors, so that few rotations find the next ones.
  bool ascend(Index i) noexcept {
    Complex* frame = &s_.frame[i * square_];
    double* spectrum = &spectrum_[i * n_];
    multiply(frame, gradient_.data(), n_, n_, n_, work_.data());
    for (Index r = 0; r < n_; ++r) {
      for (Index c = 0; c <= r; ++c) {
        gradient_[r * n_ + c] = s_.step[i] * inner_product(&work_[r * n_], frame + c * n_, n_);
        gradient_[c * n_ + r] = std::conj(gradient_[r * n_ + c]);
      }
      gradient_[r * n_ + r] = gradient_[r * n_ + r].real() + spectrum[r];
    }
    const bool on = !is_negative(gradient_.data());
    if (on) {
      diagonalise(gradient_.data(), vectors_.data(), n_, 1e-4);
      for (Complex& entry : vectors_) entry = std::conj(entry);
      multiply(vectors_.data(), frame, n_, n_, n_, work_.data());
      std::copy(work_.begin(), work_.end(), frame);
    }
    std::fill(work_.begin(), work_.end(), Complex{});
    for (Index r = 0; r < n_; ++r) {
      spectrum[r] = on ? std::max(gradient_[r * n_ + r].real(), 0.0) : 0;
      for (Index m = 0; m < n_ && spectrum[r] > 0; ++m)
        add_scaled(&work_[m * n_], spectrum[r] * std::conj(frame[r * n_ + m]), frame + r * n_, n_);
    }
    return on;
  }

  /// Whether a Hermitian matrix is negative definite, by elimination.
  bool is_negative(const Complex* a) noexcept {
    std::copy_n(a, square_, vectors_.begin());
    for (Index p = 0; p < n_; ++p) {
      const double pivot = vectors_[p * n_ + p].real();
      if (!(pivot < 0)) return false;
      for (Index r = p + 1; r < n_; ++r)
        add_scaled(&vectors_[r * n_ + r], -std::conj(vectors_[p * n_ + r]) / pivot,
                   &vectors_[p * n_ + r], n_ - r);
    }
    return true;
  }

  /// The diagonal is never negative, so only the other entries need a multiplier.
  void reprice_entries(Index i) noexcept {
    for (Index e = 0; e < square_; ++e) {
      if (e % (n_ + 1) == 0) continue;
      Complex& price = entry_price_[i * square_ + e] += s_.entry_step[i] * gradient_[e];
      project_onto_ball({&price, 1}, s_.sparsity * s_.sparsity);
    }
  }

  void reprice_fronthaul() noexcept {
    double load = 0, row = 0, least = std::numeric_limits<double>::infinity();
    for (Index i = 0; i < users_; ++i) {
      if (!(s_.step[i] > 0)) continue;
      load += std::log1p(signal_[i] / disturbance_[i]) +
              (received_[i * users_ + i] - signal_[i]) / total(i);
      row += s_.reach[i] / total(i);
      least = std::min(least, total(i));
    }
    const double excess = 2 * load - std::exchange(load_, load) - s_.fronthaul;
    if (row > 0)
      fronthaul_price_ = std::max(fronthaul_price_ + s_.fronthaul_step * least / row * excess, 0.0);
  }

  UnderlayStation s_;
  const Index users_, n_, square_, pairs_;
  std::vector<Complex> q_, entry_price_;
  std::vector<double> spectrum_;              // of each X, which is diagonal in its frame
  std::vector<double> received_;              // (users, users): what user j gets of beam i
  std::vector<double> signal_, disturbance_;  // per user, where the tangent touches
  std::vector<double> own_relief_;
  std::vector<Complex> gradient_, work_, vectors_;
  double power_price_ = 0, fronthaul_price_ = 0, load_ = 0;
  Index round_ = 0;
};

}  // namespace

std::unique_ptr<UnderlayNode> make_underlay_node(UnderlayStation station,
                                                 std::vector<Index> peers) {
  return std::make_unique<Station>(std::move(station), std::move(peers));
}

}  // namespace cobeam
