#include "swipt/multicast_lagrangian.hpp"

namespace cobeam {
namespace {

double real_product(const Complex* a, const Complex* b, Index n) noexcept {
  return inner_product(a, b, n).real();
}

double squared_distance(const Complex* a, const Complex* b, Index n) noexcept {
  double sum = 0;
  for (Index i = 0; i < n; ++i) sum += squared(a[i] - b[i]);
  return sum;
}

}  // namespace

MulticastLagrangian::MulticastLagrangian(const MulticastSubproblem& problem)
    : beams(problem.beams),
      hub_beams(problem.hub_beams),
      p_(problem),
      heads_(p_.fronthaul.count),
      messages_(std::ssize(p_.weights)),
      streams_(p_.air.streams),
      rows_(p_.air.count * streams_),
      antennas_(p_.air.antennas),
      links_(heads_ * p_.fronthaul.streams),
      hub_antennas_(p_.fronthaul.antennas),
      adjoint_(p_.air.rows.size()),
      head_grams_(heads_ * rows_ * rows_),
      hub_adjoint_(p_.fronthaul.rows.size()),
      hub_inverse_(hub_antennas_ * hub_antennas_),
      hub_covariance_(hub_inverse_.size()),
      system_(rows_ * rows_),
      root_(rows_),
      inverter_(std::max(rows_, hub_antennas_)) {
  priced_.reserve(rows_);
  for (Index j = 0; j <= messages_; ++j)
    simplex.push_back(
        j + std::count_if(p_.message.begin(), p_.message.end(), [j](Index m) { return m < j; }));
  loads = simplex.back();
  powers = loads + heads_;
  harvesters = powers + heads_;
  hub = harvesters + std::ssize(p_.demand);
  size = hub + 1;

  adjoint(p_.air.rows.data(), rows_, antennas_, adjoint_.data());
  adjoint(p_.fronthaul.rows.data(), links_, hub_antennas_, hub_adjoint_.data());
  for (Index m = 0; m < antennas_; ++m)
    for (Index r = 0; r < rows_; ++r)
      add_scaled(head_grams_.data() + (p_.head[m] * rows_ + r) * rows_,
                 p_.air.rows[r * antennas_ + m], adjoint_.data() + m * rows_, rows_);
  for (Index j = 0; j < messages_; ++j) {
    const std::vector<Complex> square(rows_hearing(j) * rows_hearing(j));
    parts_.push_back({square,
                      square,
                      std::vector<Complex>(rows_hearing(j) * streams_),
                      std::vector<double>(heads_),
                      {}});
    std::vector<Run>& runs = parts_.back().runs;
    for (Index m = 0; m < antennas_; ++m) {
      if (!std::isfinite(p_.slope[p_.head[m] * messages_ + j])) continue;
      if (runs.empty() || runs.back().first + runs.back().count != m) runs.push_back({m, 0});
      ++runs.back().count;
    }
  }
  const Index side = std::max({rows_, antennas_, hub_antennas_, links_});
  for (auto* scratch : {&work_, &other_, &small_})
    scratch->resize(side * std::max({streams_, hub_antennas_, p_.fronthaul.streams}));
}

Index MulticastLagrangian::rows_hearing(Index j) const noexcept {
  return j == 0 ? (simplex[1] - 1) * streams_ : rows_;
}

double MulticastLagrangian::evaluate(const double* multipliers, double* gradient) noexcept {
  std::fill_n(gradient, size, 0.0);
  for (Index k = 0; k < p_.air.count; ++k) {
    gradient[place(k)] = -p_.air.constant[k];
    std::fill_n(root_.data() + k * streams_, streams_, std::sqrt(multipliers[place(k)]));
  }
  priced_.clear();
  for (Index r = 0; r < rows_; ++r)
    if (root_[r] > 0) priced_.push_back(r);
  std::fill_n(gradient + powers, heads_, -1.0);
  std::copy(p_.demand.begin(), p_.demand.end(), gradient + harvesters);
  double value = form_fronthaul(multipliers, gradient);
  for (Index j = 0; j < messages_; ++j) {
    value += form_message(j, multipliers, gradient);
    double pull = multipliers[simplex[j + 1] - 1];
    for (Index n = 0; n < heads_; ++n) pull -= multipliers[loads + n] * p_.share[n * messages_ + j];
    const double rate = std::max(p_.rates[j] + pull / (2 * p_.rate_cost), 0.0);
    value += p_.rate_cost * (rate - p_.rates[j]) * (rate - p_.rates[j]);
    gradient[simplex[j + 1] - 1] = -rate;
    for (Index n = 0; n < heads_; ++n) gradient[loads + n] += p_.share[n * messages_ + j] * rate;
  }
  for (Index i = 0; i < size; ++i) value += multipliers[i] * gradient[i];
  return value;
}

/// The lower triangle of the message's Gram matrix, weighted by the multipliers. Most receivers
/// have rate to spare, and their rows drop out. Returns how many are left.
Index MulticastLagrangian::fill_system(Index j) noexcept {
  const Index rows = rows_hearing(j);
  const Index count = std::lower_bound(priced_.begin(), priced_.end(), rows) - priced_.begin();
  for (Index r = 0; r < count; ++r)
    for (Index c = 0; c <= r; ++c)
      system_[r * count + c] =
          parts_[j].gram[priced_[r] * rows + priced_[c]] * (root_[priced_[r]] * root_[priced_[c]]);
  return count;
}

/// Adds the message's part to the constraints, and returns its proximal term.
double MulticastLagrangian::form_message(Index j, const double* multipliers,
                                         double* gradient) noexcept {
  Message& part = parts_[j];
  const Index rows = rows_hearing(j), length = antennas_ * streams_;
  const Complex* centre = p_.beams.data() + j * length;
  Complex* v = beams.data() + j * length;
  std::fill(part.gram.begin(), part.gram.end(), Complex{});
  for (Index n = 0; n < heads_; ++n) {
    const double slope = p_.slope[n * messages_ + j];
    const double cost = p_.beam_cost + multipliers[powers + n] + multipliers[loads + n] * slope;
    const double spread = part.spread[n] = std::isfinite(slope) ? 1 / cost : 0;
    for (Index r = 0; r < rows && spread > 0; ++r) {
      double* __restrict sums = reinterpret_cast<double*>(part.gram.data() + r * rows);
      const double* own =
          reinterpret_cast<const double*>(head_grams_.data() + (n * rows_ + r) * rows_);
      for (Index c = 0; c < 2 * (r + 1); ++c) sums[c] += spread * own[c];
    }
  }
  const Index count = fill_system(j);

  // The beams without the receivers, and then the correction that those ask for.
  for (Index i = 0; i < length; ++i) v[i] = p_.beam_cost * centre[i];
  for (Index q = 0; q < hub - harvesters; ++q)
    add_scaled(v, multipliers[harvesters + q] / 2, p_.energy.data() + (q * messages_ + j) * length,
               length);
  const auto find_residual = [&](Index r) {
    Complex* residual = part.residual.data() + r * streams_;
    for (Index s = 0; s < streams_; ++s)
      residual[s] = p_.message[r / streams_] == j ? -p_.air.target[r * streams_ + s] : 0;
    for (const Run run : part.runs)
      add_row_product(p_.air.rows.data() + r * antennas_ + run.first, v + run.first * streams_,
                      run.count, streams_, streams_, residual);
    for (Index s = 0; s < streams_; ++s) residual[s] = -residual[s];
  };
  for (Index m = 0; m < antennas_; ++m)
    for (Index s = 0; s < streams_; ++s) v[m * streams_ + s] *= part.spread[p_.head[m]];
  for (Index r = 0; r < count; ++r) {
    find_residual(priced_[r]);
    for (Index s = 0; s < streams_; ++s)
      other_[r * streams_ + s] = root_[priced_[r]] * part.residual[priced_[r] * streams_ + s];
  }
  inverter_.solve(system_.data(), count, 1, other_.data(), streams_);
  std::fill_n(work_.begin(), rows * streams_, Complex{});
  for (Index r = 0; r < count; ++r)
    add_scaled(work_.data() + priced_[r] * streams_, root_[priced_[r]],
               other_.data() + r * streams_, streams_);
  for (Index m = 0; m < antennas_; ++m) {
    const Index n = p_.head[m];
    if (part.spread[n] == 0) continue;
    std::fill_n(small_.begin(), streams_, Complex{});
    add_row_product(adjoint_.data() + m * rows_, work_.data(), rows, streams_, streams_,
                    small_.data());
    add_scaled(v + m * streams_, part.spread[n], small_.data(), streams_);
    const double power = squared_norm(std::span(v + m * streams_, streams_));
    gradient[powers + n] += power;
    gradient[loads + n] += power * p_.slope[n * messages_ + j];
  }
  for (Index r = 0; r < rows; ++r) find_residual(r);
  for (Index k = 0, square = streams_ * streams_; k < rows / streams_; ++k)
    gradient[place(k)] += squared_norm(std::span(part.residual.data() + k * square, square));
  for (Index q = 0; q < hub - harvesters; ++q)
    gradient[harvesters + q] -=
        real_product(p_.energy.data() + (q * messages_ + j) * length, v, length);
  return p_.beam_cost * squared_distance(v, centre, length);
}

double MulticastLagrangian::form_fronthaul(const double* multipliers, double* gradient) noexcept {
  const Minorants& bounds = p_.fronthaul;
  const Index d = bounds.streams, size = hub_antennas_;
  for (Index r = 0; r < links_; ++r)
    for (Index a = 0; a < size; ++a)
      work_[r * size + a] = multipliers[loads + r / d] * bounds.rows[r * size + a];
  multiply(hub_adjoint_.data(), work_.data(), size, links_, size, hub_inverse_.data());
  inverter_.invert(hub_inverse_.data(), size, p_.beam_cost + multipliers[hub]);
  for (Index a = 0; a < size; ++a)
    for (Index n = 0, at = a * links_; n < heads_; ++n, at += d) {
      multiply(hub_adjoint_.data() + at, bounds.target.data() + n * d * d, 1, d, d,
               work_.data() + at);
      for (Index i = at; i < at + d; ++i)
        work_[i] = multipliers[loads + n] * work_[i] + p_.beam_cost * p_.hub_beams[i];
    }
  multiply(hub_inverse_.data(), work_.data(), size, size, links_, hub_beams.data());

  // What a head hears of all beams comes from their covariance, which keeps the cost linear.
  adjoint(hub_beams.data(), size, links_, other_.data());
  multiply(hub_beams.data(), other_.data(), size, links_, size, hub_covariance_.data());
  multiply(bounds.rows.data(), hub_covariance_.data(), links_, size, size, work_.data());
  for (Index n = 0; n < heads_; ++n) {
    const Complex *rows = bounds.rows.data() + n * d * size,
                  *target = bounds.target.data() + n * d * d;
    double loss = real_product(work_.data() + n * d * size, rows, d * size);
    for (Index r = 0; r < d; ++r)
      for (Index c = 0; c < d; ++c) {
        const Complex own =
            inner_product(rows + r * size, other_.data() + (n * d + c) * size, size);
        loss += squared(target[r * d + c] - own) - squared(own);
      }
    gradient[loads + n] = loss - bounds.constant[n];
  }
  gradient[hub] = squared_norm(hub_beams) - 1;
  return p_.beam_cost * squared_distance(hub_beams.data(), p_.hub_beams.data(), size * links_);
}

// A constraint with the gradient p in the beams has the curvature 2 p^H Q^-1 p, where Q is the
// Lagrangian's quadratic form: Q^-1 = D^-1 - D^-1 S^H mix S D^-1.
void MulticastLagrangian::curvature(double* diagonal) noexcept {
  std::fill_n(diagonal, size, 0.0);
  fronthaul_curvature(diagonal);
  for (Index j = 0; j < messages_; ++j) {
    message_curvature(j, diagonal);
    diagonal[simplex[j + 1] - 1] = 1 / (2 * p_.rate_cost);
    for (Index n = 0; n < heads_; ++n) {
      const double share = p_.share[n * messages_ + j];
      diagonal[loads + n] += share * share / (2 * p_.rate_cost);
    }
  }
}

/// heard^H mix heard, for heard = S D^-1 p.
double MulticastLagrangian::yield(const Message& message, Index rows,
                                  const Complex* heard) noexcept {
  multiply(message.mix.data(), heard, rows, rows, streams_, other_.data());
  return real_product(heard, other_.data(), rows * streams_);
}

void MulticastLagrangian::message_curvature(Index j, double* diagonal) noexcept {
  Message& part = parts_[j];
  const Index rows = rows_hearing(j), d = streams_, length = antennas_ * d, count = fill_system(j);
  inverter_.invert(system_.data(), count, 1);
  std::fill(part.mix.begin(), part.mix.end(), Complex{});
  for (Index r = 0; r < count; ++r)
    for (Index c = 0; c < count; ++c)
      part.mix[priced_[r] * rows + priced_[c]] =
          system_[r * count + c] * (root_[priced_[r]] * root_[priced_[c]]);
  for (Index r = 0; r < rows; ++r)
    for (Index c = 0; c < r; ++c) part.gram[c * rows + r] = std::conj(part.gram[r * rows + c]);
  const auto add = [&](double plain) {
    return 2 * std::max(plain - yield(part, rows, work_.data()), 1e-10 * plain);
  };
  for (Index k = 0; k < rows / d; ++k) {
    const Complex* residual = part.residual.data() + k * d * d;
    for (Index r = 0; r < rows; ++r)
      multiply(part.gram.data() + r * rows + k * d, residual, 1, d, d, work_.data() + r * d);
    diagonal[place(k)] += add(real_product(work_.data() + k * d * d, residual, d * d));
  }
  // For a gradient that is `from` on antennas [begin, end) and zero elsewhere.
  const auto along = [&](const Complex* from, Index begin, Index end) {
    double plain = 0;
    for (Index i = begin * d; i < end * d; ++i) {
      small_[i] = from[i] * part.spread[p_.head[i / d]];
      plain += squared(from[i]) * part.spread[p_.head[i / d]];
    }
    if (plain == 0) return 0.0;
    std::fill_n(work_.begin(), rows * d, Complex{});
    for (Index r = 0; r < rows; ++r)
      add_row_product(p_.air.rows.data() + r * antennas_ + begin, small_.data() + begin * d,
                      end - begin, d, d, work_.data() + r * d);
    return add(plain);
  };
  for (Index begin = 0, end = 0; begin < antennas_; begin = end) {
    const Index n = p_.head[begin];
    while (end < antennas_ && p_.head[end] == n) ++end;
    if (part.spread[n] == 0) continue;
    const double value = along(beams.data() + j * length, begin, end),
                 slope = p_.slope[n * messages_ + j];
    diagonal[powers + n] += value;
    diagonal[loads + n] += value * slope * slope;
  }
  for (Index q = 0; q < hub - harvesters; ++q)
    diagonal[harvesters + q] +=
        along(p_.energy.data() + (q * messages_ + j) * length, 0, antennas_) / 4;
}

void MulticastLagrangian::fronthaul_curvature(double* diagonal) noexcept {
  const Minorants& bounds = p_.fronthaul;
  const Index d = bounds.streams, size = hub_antennas_;
  diagonal[hub] = 2 * real_product(hub_inverse_.data(), hub_covariance_.data(), size * size);
  multiply(bounds.rows.data(), hub_covariance_.data(), links_, size, size, work_.data());
  multiply(bounds.rows.data(), hub_inverse_.data(), links_, size, size, other_.data());
  for (Index n = 0; n < heads_; ++n) {
    const Complex *rows = bounds.rows.data() + n * d * size,
                  *target = bounds.target.data() + n * d * d;
    std::fill_n(small_.begin(), d * d, Complex{});
    for (Index r = 0; r < d; ++r)
      add_row_product(rows + r * size, hub_beams.data() + n * d, size, links_, d,
                      small_.data() + r * d);
    for (Index r = 0; r < d; ++r)
      for (Index c = 0; c < d; ++c) {
        // One entry of the covariance of the residual, over all heads' beams.
        Complex entry = inner_product(work_.data() + (n * d + r) * size, rows + c * size, size);
        for (Index s = 0; s < d; ++s) {
          const Complex a = small_[r * d + s], b = small_[c * d + s];
          entry += times(target[r * d + s] - a, std::conj(target[c * d + s] - b)) -
                   times(a, std::conj(b));
        }
        const Complex gain =
            inner_product(other_.data() + (n * d + r) * size, rows + c * size, size);
        diagonal[loads + n] += 2 * times(entry, std::conj(gain)).real();
      }
  }
}

}  // namespace cobeam
