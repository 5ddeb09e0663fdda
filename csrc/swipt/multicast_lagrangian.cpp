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

MulticastLagrangian::MulticastLagrangian(const MulticastSubproblem& problem,
                                         const MultiplierPlaces& places)
    : p_(problem),
      at_(places),
      heads_(p_.fronthaul.count),
      messages_(std::ssize(p_.weights)),
      links_(heads_ * p_.fronthaul.streams),
      hub_antennas_(p_.fronthaul.antennas),
      access_(make_access_lagrangian(problem, places)),
      hub_beams_(p_.hub_beams),
      hub_adjoint_(p_.fronthaul.rows.size()),
      hub_targets_(hub_adjoint_.size()),
      hub_inverse_(hub_antennas_ * hub_antennas_),
      hub_covariance_(hub_inverse_.size()),
      work_(hub_adjoint_.size()),
      other_(hub_adjoint_.size()),
      small_(p_.fronthaul.streams * p_.fronthaul.streams),
      inverter_(hub_antennas_) {
  adjoint(p_.fronthaul.rows.data(), links_, hub_antennas_, hub_adjoint_.data());
  const Index d = p_.fronthaul.streams;
  for (Index a = 0, at = 0; a < hub_antennas_; ++a)
    for (Index n = 0; n < heads_; ++n, at += d)
      multiply(&hub_adjoint_[at], &p_.fronthaul.target[n * d * d], 1, d, d, &hub_targets_[at]);
}

double MulticastLagrangian::evaluate(const double* multipliers, double* gradient) noexcept {
  std::fill_n(gradient, at_.size, 0.0);
  for (Index k = 0; k < p_.access.count; ++k) gradient[at_.receiver[k]] = -p_.access.constant[k];
  std::fill_n(gradient + at_.powers, heads_, -1.0);
  std::copy(p_.demand.begin(), p_.demand.end(), gradient + at_.harvesters);
  double value = form_fronthaul(multipliers, gradient);
  value += access_->form(multipliers, gradient);
  for (Index j = 0; j < messages_; ++j) {
    double pull = multipliers[at_.simplex[j + 1] - 1];
    for (Index n = 0; n < heads_; ++n)
      pull -= multipliers[at_.loads + n] * p_.share[n * messages_ + j];
    const double rate = std::max(p_.rates[j] + pull / (2 * p_.rate_cost), 0.0);
    value += p_.rate_cost * (rate - p_.rates[j]) * (rate - p_.rates[j]);
    gradient[at_.simplex[j + 1] - 1] = -rate;
    for (Index n = 0; n < heads_; ++n)
      gradient[at_.loads + n] += p_.share[n * messages_ + j] * rate;
  }
  for (Index i = 0; i < at_.size; ++i) value += multipliers[i] * gradient[i];
  return value;
}

// With B[n] and T[n] as the rows and the target of head n, and its load's multiplier as phi[n]:
// U[n] = ((cost + hub's multiplier) I + sum of phi B^H B)^-1 (phi[n] B[n]^H T[n] + cost centre[n]).
double MulticastLagrangian::form_fronthaul(const double* multipliers, double* gradient) noexcept {
  const Minorants& bounds = p_.fronthaul;
  const Index d = bounds.streams, size = hub_antennas_;
  for (Index n = 0; n < heads_; ++n)
    for (Index i = n * d * size; i < (n + 1) * d * size; ++i)
      work_[i] = multipliers[at_.loads + n] * bounds.rows[i];
  multiply(hub_adjoint_.data(), work_.data(), size, links_, size, hub_inverse_.data());
  inverter_.invert(hub_inverse_.data(), size, p_.beam_cost + multipliers[at_.hub]);
  for (Index a = 0, at = 0; a < size; ++a)
    for (Index n = 0; n < heads_; ++n)
      for (Index s = 0; s < d; ++s, ++at)
        work_[at] = multipliers[at_.loads + n] * hub_targets_[at] + p_.beam_cost * p_.hub_beams[at];
  multiply(hub_inverse_.data(), work_.data(), size, size, links_, hub_beams_.data());

  // What a head hears of all beams comes from their covariance, which keeps the cost linear.
  adjoint(hub_beams_.data(), size, links_, other_.data());
  multiply(hub_beams_.data(), other_.data(), size, links_, size, hub_covariance_.data());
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
    gradient[at_.loads + n] = loss - bounds.constant[n];
  }
  gradient[at_.hub] = squared_norm(hub_beams_) - 1;
  return p_.beam_cost * squared_distance(hub_beams_.data(), p_.hub_beams.data(), size * links_);
}

// A constraint with the gradient p in the beams has the curvature 2 p^H Q^-1 p, where Q is the
// Lagrangian's quadratic form.
void MulticastLagrangian::curvature(double* diagonal) noexcept {
  std::fill_n(diagonal, at_.size, 0.0);
  fronthaul_curvature(diagonal);
  access_->add_curvature(diagonal);
  for (Index j = 0; j < messages_; ++j) {
    diagonal[at_.simplex[j + 1] - 1] = 1 / (2 * p_.rate_cost);
    for (Index n = 0; n < heads_; ++n) {
      const double share = p_.share[n * messages_ + j];
      diagonal[at_.loads + n] += share * share / (2 * p_.rate_cost);
    }
  }
}

void MulticastLagrangian::fronthaul_curvature(double* diagonal) noexcept {
  const Minorants& bounds = p_.fronthaul;
  const Index d = bounds.streams, size = hub_antennas_;
  diagonal[at_.hub] = 2 * real_product(hub_inverse_.data(), hub_covariance_.data(), size * size);
  multiply(bounds.rows.data(), hub_covariance_.data(), links_, size, size, work_.data());
  multiply(bounds.rows.data(), hub_inverse_.data(), links_, size, size, other_.data());
  for (Index n = 0; n < heads_; ++n) {
    const Complex *rows = bounds.rows.data() + n * d * size,
                  *target = bounds.target.data() + n * d * d;
    std::fill_n(small_.begin(), d * d, Complex{});
    for (Index r = 0; r < d; ++r)
      add_row_product(rows + r * size, hub_beams_.data() + n * d, size, links_, d,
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
        diagonal[at_.loads + n] += 2 * times(entry, std::conj(gain)).real();
      }
  }
}

}  // namespace cobeam
