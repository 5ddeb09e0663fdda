#include "engine/driver.hpp"

#include <algorithm>

#include "kernels/interleaved.hpp"
#include "runtime/denormals.hpp"

namespace cobeam {
namespace {

// An amplitude this far above the noise overflows in the kernels, and so counts as not finite.
constexpr double kLargestAmplitude = 1e75;

}  // namespace

Driver::Driver(const Problem& problem, std::unique_ptr<Method> method)
    : problem_(problem),
      method_(std::move(method)),
      silent_(problem.active_groups().empty()),
      weights_(problem.users),
      left_out_(problem.users) {
  const double budget = *std::max_element(problem.budget.begin(), problem.budget.end());
  for (const double noise : problem.noise)
    largest_entry_.push_back(kLargestAmplitude * std::sqrt(noise / budget));
  for (const auto& members : problem.active_groups())
    if (members.size() == 1 && problem.antennas(members[0]) == 1)
      lone_antennas_.push_back(members[0]);
  if (!lone_antennas_.empty()) error_.resize(problem.users * problem.transmitters());
  set_limits({});
}

/// A lone antenna has no beam that an error could misdirect, and its user's receiver makes up for a
/// wrong gain. Counting its error as interference would only make it hold power back.
const double* Driver::counted_error(const double* given) noexcept {
  if (!given || !method_->takes_forecasts()) return nullptr;
  if (lone_antennas_.empty()) return given;
  std::copy_n(given, error_.size(), error_.begin());
  for (Index k = 0; k < problem_.users; ++k)
    for (const Index b : lone_antennas_) error_[k * problem_.transmitters() + b] = 0;
  return error_.data();
}

void Driver::set_limits(const Limits& limits) {
  limits_ = limits;
  history_.reserve(limits.max_iterations);
}

bool Driver::has_usable_error(const Slot& slot, Index user) const noexcept {
  if (!slot.error) return true;
  const double* row = slot.error + user * problem_.transmitters();
  const double most = largest_entry_[user] * largest_entry_[user];
  return std::all_of(row, row + problem_.transmitters(), [&](double error) {
    return error >= 0 && error <= most && error < kInfinity;
  });
}

bool Driver::is_usable(const Slot& slot, Index user) const noexcept {
  const Index entries = problem_.rx * problem_.antennas();
  if (!has_usable_error(slot, user)) return false;
  for (Index tone = 0; tone < problem_.subbands * problem_.tones && !slot.source; ++tone)
    if (!slot.h.from((tone * problem_.users + user) * entries).reals([&](const auto* reals) {
          return all_within(reals, 2 * entries, largest_entry_[user]);
        }))
      return false;
  return true;
}

Index Driver::count_left_out() const noexcept {
  return std::count(left_out_.begin(), left_out_.end(), 1);
}

/// Returns the weight that becomes 1. Where all are left out, the weights stay as given.
double Driver::set_weights(const double* given) noexcept {
  const bool all = count_left_out() == problem_.users;
  for (Index k = 0; k < problem_.users; ++k)
    weights_[k] = left_out_[k] && !all ? 0 : given ? given[k] : 1;
  const double unit = *std::max_element(weights_.begin(), weights_.end());
  if (unit > 0 && unit != 1)
    for (double& weight : weights_) weight /= unit;
  return unit;
}

bool Driver::may_continue(const Deadline& deadline) noexcept {
  if (std::ssize(history_) >= limits_.max_iterations) return false;
  if (deadline.limit != kNever && !deadline.allows(method_->next_cost())) {
    if (history_.size() == 1) method_->note_refusal();
    return false;
  }
  return !(interrupt.asked && interrupt.asked(interrupt.context));
}

Status Driver::iterate(const Slot& slot, const Deadline& deadline) noexcept {
  if (silent_ && !slot.is_finite(problem_)) return Status::kFallback;
  double before = 0;
  for (int settled = 0;;) {
    const bool first = history_.empty();
    const Iteration iteration = method_->iterate(slot, first, first ? first_deadline_ : deadline);
    if (iteration.outcome == Outcome::kUnusable)
      return first ? Status::kFallback : Status::kCutShort;
    history_.push_back(method_->answer().objective * slot.weight_unit);
    if (iteration.outcome == Outcome::kFinal) return Status::kConverged;
    if (iteration.outcome == Outcome::kCut) return Status::kCutShort;
    has_enough_ = iteration.is_enough && limits_.stops_early;
    if (has_enough_) return Status::kConverged;

    const bool still = !first &&
                       std::abs(iteration.objective - before) <= limits_.tolerance * before &&
                       iteration.imbalance * iteration.imbalance <= limits_.tolerance;
    settled = still ? settled + 1 : 0;
    before = iteration.objective;
    if (settled >= limits_.patience) return Status::kConverged;
    if (!may_continue(deadline)) return Status::kCutShort;
  }
}

/// Looking for users whose channel is not finite would cost a slot a tenth of its time. So only
/// those of the last slot are checked beforehand, and the others once the method has failed.
Status Driver::serve(Slot& slot, const double* weights, const Deadline& deadline) noexcept {
  const auto attempt = [&] {
    slot.weight_unit = set_weights(weights);
    return count_left_out() == problem_.users ? Status::kFallback : iterate(slot, deadline);
  };
  for (Index k = 0; k < problem_.users; ++k)
    left_out_[k] = !(left_out_[k] ? is_usable(slot, k) : has_usable_error(slot, k));
  if (const Status status = attempt(); status != Status::kFallback) return status;
  const Index known = count_left_out();
  for (Index k = 0; k < problem_.users; ++k) left_out_[k] = left_out_[k] || !is_usable(slot, k);
  return count_left_out() > known ? attempt() : Status::kFallback;
}

PrecodingReport Driver::step(const PrecodingRequest& request) noexcept {
  const FlushDenormals flush;
  const Deadline& deadline = request.later;
  first_deadline_ = request.first;
  history_.clear();
  has_enough_ = false;
  Slot slot{.h = request.channel.h,
            .out = request.out,
            .weights = weights_,
            .profile = request.profile,
            .left_out = left_out_,
            .wants_rates = request.wants_rates,
            .source = request.channel.source,
            .error = counted_error(request.channel.error),
            .phase_error = method_->takes_forecasts() ? request.channel.phase_error : nullptr,
            .handover = request.handover};
  Status status = serve(slot, request.weights, deadline);
  if (status == Status::kConverged && !has_enough_ && may_continue(deadline) &&
      method_->explore()) {
    iterate(slot, deadline);
    method_->settle();
  }
  const bool served = status != Status::kFallback;
  if (!served) {
    std::fill(left_out_.begin(), left_out_.end(), 1);
    set_weights(request.weights);
    method_->silence(weights_);
  }

  method_->write(slot.out);
  return {count_left_out() > 0 ? Status::kFallback : status, std::ssize(history_),
          served ? answer().stale_subbands : problem_.subbands, answer().rates, left_out_};
}

}  // namespace cobeam
