#include "beamforming/methods/block_ascent.hpp"

#include "kernels/bisection.hpp"

namespace cobeam {
namespace {

// Rounds over the transmitters of one sync group between two updates of the receivers.
constexpr int kMaxRounds = 8;
constexpr double kOff = kInfinity;

}  // namespace

BlockAscent::BlockAscent(const Problem& problem, double headroom)
    : station_penalty(problem.transmitters()),
      problem_(problem),
      subbands_(problem.subbands),
      users_(problem.users),
      rx_(problem.rx),
      streams_(problem.streams),
      antennas_(problem.antennas()),
      rows_(users_ * rx_),
      stride_(users_ * streams_),
      headroom_(headroom),
      group_of_(problem.transmitters(), -1),
      h_(subbands_ * problem.channel_entries()),
      v_(subbands_ * problem.precoder_entries()),
      other_(v_.size()),
      signal_(subbands_ * rows_ * rx_),
      interference_(signal_.size()),
      received_(subbands_ * rows_ * stride_),
      residual_(received_.size()),
      priced_(subbands_),
      g_(h_.size()),
      basis_(h_.size()),
      gains_(h_.size()),
      matrix_(rows_ * rows_),
      vectors_(matrix_.size()),
      change_(antennas_ * stride_),
      curvature_(subbands_ * antennas_),
      ridge_(users_),
      sinr_(subbands_ * users_),
      answer_(problem) {
  Index widest = 0;
  for (const Group& group : split_into_serving_sets(problem)) {
    Members& members = groups_.emplace_back(
        Members{group.transmitters, {}, runs_of(problem, group.transmitters), {}});
    for (Index k = 0; k < users_; ++k) {
      members.place.push_back(group.serves[k] ? std::ssize(members.users) : -1);
      if (group.serves[k]) members.users.push_back(k);
    }
    for (const Index b : group.transmitters) {
      group_of_[b] = std::ssize(groups_) - 1;
      widest = std::max(widest, rank(b));
    }
  }
  pull_.resize(subbands_ * widest * stride_);
  energy_.resize(subbands_ * widest * users_);
  shifted_.resize(energy_.size());
}

/// Calls visit(transmitter, index in v_, index in a precoder).
template <class Visit>
void BlockAscent::for_each_weight(Visit visit) const noexcept {
  for (Index f = 0; f < subbands_; ++f)
    for (const Members& group : groups_)
      for (const Index b : group.transmitters)
        for (Index m = 0, row = offset(b, f, stride_); m < problem_.antennas(b);
             ++m, row += stride_)
          for (Index i = 0; i < std::ssize(group.users); ++i)
            for (Index s = 0; s < streams_; ++s)
              visit(b, row + i * streams_ + s, row + group.users[i] * streams_ + s);
}

void BlockAscent::read(const Slot& slot) noexcept {
  std::fill(h_.begin(), h_.end(), Complex{});
  slot.h.reals([&](const auto* reals) {
    for (Index row = 0; row < subbands_ * rows_; ++row)
      for (Index b = 0; b < problem_.transmitters() && !slot.leaves_out(row / rx_ % users_); ++b) {
        const double scale = std::sqrt(problem_.budget[b] / problem_.noise[row / rx_ % users_]);
        for (Index m = problem_.first_antenna[b]; m < problem_.first_antenna[b + 1]; ++m)
          h_[row * antennas_ + m] = Complex(as_complex(reals)[row * antennas_ + m]) * scale;
      }
  });
}

void BlockAscent::adopt(Method& method) noexcept {
  undo();
  method.write({v_.data(), true});
  adopt(Channel{v_.data(), true});  // safe in place, since columns only move to the left
}

void BlockAscent::adopt(Channel precoder) noexcept {
  precoder.reals([&](const auto* reals) {
    for_each_weight([&](Index b, Index to, Index from) {
      v_[to] = Complex(as_complex(reals)[from]) / std::sqrt(problem_.budget[b]);
    });
  });
}

void BlockAscent::write(Precoder out) const noexcept {
  out.reals([&]<class T>(T* reals) {
    auto* precoder = reinterpret_cast<std::complex<T>*>(reals);
    std::fill_n(precoder, v_.size(), std::complex<T>{});
    for_each_weight([&](Index b, Index from, Index to) {
      precoder[to] = std::complex<T>(v_[from] * std::sqrt(problem_.budget[b]));
    });
  });
}

double BlockAscent::link_norm(Index b, Index user) const noexcept {
  if (!problem_.serves(b, user)) return 0;
  const Index column = groups_[group_of_[b]].place[user] * streams_;
  double sum = 0;
  for (Index f = 0; f < subbands_; ++f)
    for (Index m = 0; m < problem_.antennas(b); ++m)
      sum += squared_norm(std::span(&v_[offset(b, f, stride_) + m * stride_ + column], streams_));
  return std::sqrt(sum);
}

void BlockAscent::receive(const Members& group) noexcept {
  const Index width = columns(group);
  std::fill_n(received_.begin(), subbands_ * rows_ * width, Complex{});
  for (Index row = 0; row < subbands_ * rows_; ++row)
    for (const AntennaRun run : group.runs)
      add_row_product(&h_[row * antennas_ + run.first],
                      &v_[(row / rows_ * antennas_ + run.first) * stride_], run.count, stride_,
                      width, &received_[row * width]);
}

/// Adds the covariances of received_, times `sign`, to the users' totals.
void BlockAscent::count_received(const Members& group, double sign) noexcept {
  const Index width = columns(group);
  for (Index cell = 0; cell < subbands_ * users_; ++cell) {
    const Index place = group.place[cell % users_], at = cell * rx_ * rx_;
    const Index own = std::max<Index>(place, 0) * streams_, others = (place + 1) * streams_;
    const Complex* y = &received_[cell * rx_ * width];
    add_covariance(y, rx_, width, 0, own, sign, &interference_[at]);
    add_covariance(y, rx_, width, own, others, sign, &signal_[at]);
    add_covariance(y, rx_, width, others, width, sign, &interference_[at]);
  }
}

double BlockAscent::score(std::span<const double> weights) noexcept {
  std::fill(signal_.begin(), signal_.end(), Complex{});
  std::fill(interference_.begin(), interference_.end(), Complex{});
  for (const Members& group : groups_) {
    receive(group);
    count_received(group, 1);
  }
  for (Index cell = 0; cell < subbands_ * users_; ++cell) {
    modes_.find(&signal_[cell * rx_ * rx_], &interference_[cell * rx_ * rx_], rx_);
    sinr_[cell] = modes_.joint_sinr(rx_);
  }
  answer_.objective = 0;
  for (Index k = 0; k < users_; ++k) {
    answer_.rates[k] = mean_rate(subbands_, [&](Index f) { return sinr_[f * users_ + k]; });
    answer_.objective += weights[k] * answer_.rates[k];
  }
  add_up_power();
  return answer_.objective;
}

void BlockAscent::add_up_power() noexcept {
  std::fill(answer_.power.begin(), answer_.power.end(), 0.0);
  for_each_weight(
      [&](Index b, Index i, Index) { answer_.power[b] += squared(v_[i]) * problem_.budget[b]; });
}

void BlockAscent::silence(std::span<const double> weights) noexcept {
  if (std::find(weights.begin(), weights.end(), 0) == weights.end()) return;
  for_each_weight([&](Index, Index i, Index entry) {
    if (weights[entry % stride_ / streams_] == 0) v_[i] = 0;
  });
  for (Index k = 0; k < users_; ++k)
    if (weights[k] == 0) answer_.rates[k] = 0;
  add_up_power();
}

/// With the gradient 2 G^H (T - G V), the gain towards the best point of the budget's ball, in
/// nats.
double BlockAscent::first_order_gain(const Members& group, Index b) noexcept {
  const Index n = problem_.antennas(b), width = columns(group);
  double energy = 0, along = 0;
  for (Index f = 0; f < subbands_; ++f) {
    Complex* adjoint_g = &gains_[offset(b, f, rows_)];  // free until `find_basis`
    adjoint(&g_[offset(b, f, rows_)], priced_[f], n, adjoint_g);
    multiply(adjoint_g, &residual_[f * rows_ * width], n, priced_[f], width, change_.data());
    for (Index i = 0; i < width; ++i) {
      if (!problem_.serves(b, group.users[i / streams_])) continue;
      for (Index m = 0; m < n; ++m) {
        const Complex slope = change_[m * width + i];
        energy += squared(slope);
        along += times(std::conj(slope), v_[offset(b, f, stride_) + m * stride_ + i]).real();
      }
    }
  }
  return 2 * (std::sqrt(energy * headroom_) - along);
}

bool BlockAscent::ascend(std::span<const double> weights, const Deadline& deadline,
                         double reserve) noexcept {
  gap_ = 0;
  for (const Members& group : groups_) {
    if (groups_.size() > 1) receive(group);  // a lone group's amplitudes are left from `score`
    fix_receivers(group, weights);
    for (const Index b : group.transmitters)
      if (link_penalty == 0 && station_penalty[b] == 0)
        gap_ += first_order_gain(group, b) * std::numbers::log2e / static_cast<double>(subbands_);
    double first_change = 0;
    for (int round = 0; round < (group.transmitters.size() > 1 ? kMaxRounds : 1); ++round) {
      double change = 0;
      for (const Index b : group.transmitters) {
        if (!deadline.allows(reserve)) return false;
        if (round == 0 && station_penalty[b] != kOff)
          for (Index f = 0; f < subbands_; ++f) find_basis(b, f);
        if (station_penalty[b] != kOff) change += update_transmitter(group, b);
      }
      if (round == 0) first_change = change;
      if (change <= 1e-4 * first_change) break;
    }
    if (&group == &groups_.back()) break;
    count_received(group, -1);
    receive(group);
    count_received(group, 1);
  }
  return true;
}

/// Sets G and the residual T - G V. Modes without signal have no price, and are left out.
void BlockAscent::fix_receivers(const Members& group, std::span<const double> weights) noexcept {
  const Index width = columns(group);
  for (Index f = 0; f < subbands_; ++f) {
    Index& row = priced_[f] = 0;
    for (Index k = 0, cell = f * users_; k < users_; ++k, ++cell) {
      modes_.find(&signal_[cell * rx_ * rx_], &interference_[cell * rx_ * rx_], rx_);
      const double best = *std::max_element(modes_.sinr.begin(), modes_.sinr.begin() + rx_);
      for (Index r = 0; r < rx_; ++r) {
        const double sinr = modes_.sinr[r], price = weights[k] * sinr / (1 + sinr);
        if (!(sinr > 1e-14 * best && price > 1e-200)) continue;
        Complex* filter = &modes_.filters[r * rx_];
        for (Index c = 0; c < rx_; ++c) filter[c] *= std::sqrt(price);
        for (const Index b : group.transmitters) {
          const Index n = problem_.antennas(b);
          Complex* g = &g_[offset(b, f, rows_) + row * n];
          std::fill_n(g, n, Complex{});
          add_row_product(filter, &h_[cell * rx_ * antennas_ + problem_.first_antenna[b]], rx_,
                          antennas_, n, g);
        }
        Complex* residual = &residual_[(f * rows_ + row++) * width];
        multiply(filter, &received_[cell * rx_ * width], 1, rx_, width, residual);
        // The target of a user's own stream is (1 + sinr) / sinr times what it receives.
        for (Index i = 0; i < width; ++i)
          residual[i] *= i / streams_ == group.place[k] ? 1 / sinr : -1;
      }
    }
  }
}

/// Diagonalises G^H G for one transmitter and subband, through the smaller Gram matrix.
/// Directions in its null space get zero vectors.
void BlockAscent::find_basis(Index b, Index f) noexcept {
  const Index n = problem_.antennas(b), rows = priced_[f], size = std::min(n, rows);
  const Complex* g = &g_[offset(b, f, rows_)];
  Complex *basis = &basis_[offset(b, f, rows_)], *gains = &gains_[offset(b, f, rows_)];
  double* curvature = &curvature_[offset(b, f, 1)];
  adjoint(g, rows, n, gains);
  if (n <= rows)
    multiply(gains, g, n, rows, n, matrix_.data());
  else
    multiply(g, gains, rows, n, rows, matrix_.data());
  diagonalise(matrix_.data(), vectors_.data(), size);
  double largest = 0;
  for (Index r = 0; r < size; ++r) largest = std::max(largest, matrix_[r * size + r].real());
  std::fill_n(basis, rank(b) * n, Complex{});
  std::fill_n(curvature, rank(b), 0.0);
  for (Index r = 0; r < size; ++r) {
    const double value = matrix_[r * size + r].real();
    if (!(value > 1e-14 * largest)) continue;
    curvature[r] = value;
    if (n <= rows)
      adjoint(&vectors_[r * n], n, 1, &basis[r * n]);
    else
      for (Index k = 0; k < rows; ++k)
        add_scaled(&basis[r * n], std::conj(vectors_[r * size + k]) / std::sqrt(value), &g[k * n],
                   n);
  }
  for (Index r = 0; r < rank(b); ++r)
    for (Index k = 0; k < rows; ++k)
      gains[r * rows + k] = inner_product(&basis[r * n], &g[k * n], n);
}

/// Sets pull_ to G^H (T - G V of the other transmitters), in the transmitter's basis.
void BlockAscent::project(const Members& group, Index b) noexcept {
  const Index n = problem_.antennas(b), width = columns(group);
  for (Index f = 0; f < subbands_; ++f)
    for (Index r = 0; r < rank(b); ++r) {
      Complex* z = &pull_[(f * rank(b) + r) * width];
      std::fill_n(z, width, Complex{});
      add_row_product(&basis_[offset(b, f, rows_) + r * n], &v_[offset(b, f, stride_)], n, stride_,
                      width, z);
      for (Index i = 0; i < width; ++i) z[i] *= curvature_[offset(b, f, 1) + r];
      add_row_product(&gains_[offset(b, f, rows_) + r * priced_[f]], &residual_[f * rows_ * width],
                      priced_[f], width, width, z);
    }
}

/// Returns the transmitter's multiplier, and sets ridge_ to what each link adds to it. A link's
/// penalty is bounded by the quadratic that touches it at the present beams. Links that are best
/// at zero are found exactly, and so is a transmitter.
double BlockAscent::find_multiplier(const Members& group, Index b) noexcept {
  const Index count = std::ssize(group.users), size = subbands_ * rank(b);
  const auto curvature = [&](Index at) {
    return curvature_[offset(b, at / rank(b), 1) + at % rank(b)];
  };
  const auto energy = [&](Index at, Index i) {
    return squared_norm(std::span(&pull_[(at * count + i) * streams_], streams_));
  };
  for (Index i = 0; i < count; ++i) ridge_[i] = problem_.serves(b, group.users[i]) ? 0 : kOff;
  if (link_penalty > 0) {
    double steepest = 0, excess = 0;
    for (Index at = 0; at < size; ++at) steepest = std::max(steepest, curvature(at));
    for (Index i = 0; i < count; ++i) {
      if (ridge_[i] == kOff) continue;
      double total = 0;
      for (Index at = 0; at < size; ++at) total += energy(at, i);
      const double pull = std::max(2 * std::sqrt(total) - link_penalty, 0.0);
      const double norm = link_norm(b, group.users[i]);
      ridge_[i] = pull == 0 ? kOff : link_penalty / (norm > 0 ? 2 * norm : pull / steepest);
      excess += pull * pull;
    }
    if (std::sqrt(excess) <= station_penalty[b]) return kOff;
  }
  // Without ridges, all links share a term.
  const Index terms = link_penalty > 0 ? count : 1;
  std::fill_n(energy_.begin(), size * terms, 0.0);
  for (Index at = 0; at < size; ++at)
    for (Index i = 0; i < count; ++i) {
      const Index term = at * terms + (terms > 1 ? i : 0);
      if (terms > 1 || i == 0) shifted_[term] = curvature(at);
      if (ridge_[i] == kOff) continue;
      energy_[term] += energy(at, i);
      shifted_[term] += ridge_[i];
    }
  return power_multiplier(std::span(energy_).first(size * terms), shifted_, headroom_,
                          station_penalty[b]);
}

/// Returns the squared change in the transmitter's beams.
double BlockAscent::update_transmitter(const Members& group, Index b) noexcept {
  const Index n = problem_.antennas(b), width = columns(group), size = rank(b);
  project(group, b);
  const double mu = find_multiplier(group, b);
  const auto beams_of = [&](Index f) {
    std::fill_n(change_.begin(), n * width, Complex{});
    for (Index r = 0; r < size; ++r)
      for (Index m = 0; m < n; ++m)
        add_scaled(&change_[m * width], std::conj(basis_[offset(b, f, rows_) + r * n + m]),
                   &pull_[(f * size + r) * width], width);
    return std::span(change_).first(n * width);
  };
  double load = 0, change = 0;
  for (Index f = 0; f < subbands_; ++f) {
    for (Index r = 0; r < size; ++r) {
      const double curvature = curvature_[offset(b, f, 1) + r];
      Complex* z = &pull_[(f * size + r) * width];
      for (Index i = 0; i < width / streams_; ++i) {
        const double scale = curvature > 0 ? 1 / (mu + curvature + ridge_[i]) : 0;
        for (Index s = 0; s < streams_; ++s) *z++ *= scale;
      }
    }
    load += squared_norm(beams_of(f));
  }
  if (!std::isfinite(load)) return 0;
  // An ill-conditioned basis is not quite orthonormal, so the budget is checked on V itself.
  const double trim = load > headroom_ ? std::sqrt(headroom_ / load) : 1;
  for (Index f = 0; f < subbands_; ++f) {
    if (subbands_ > 1) beams_of(f);
    for (Index m = 0; m < n; ++m)
      for (Index i = 0; i < width; ++i) {
        Complex& entry = change_[m * width + i];
        const Complex next = entry * trim;
        entry = std::exchange(v_[offset(b, f, stride_) + m * stride_ + i], next) - next;
        change += squared(entry);
      }
    add_product(&g_[offset(b, f, rows_)], change_.data(), priced_[f], n, width,
                &residual_[f * rows_ * width]);
  }
  return change;
}

}  // namespace cobeam
