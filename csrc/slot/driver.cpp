#include "slot/driver.hpp"

#include <algorithm>

#include "runtime/denormals.hpp"

namespace cobeam {

Driver::Driver(const Problem& problem, std::unique_ptr<Method> method)
    : problem_(problem),
      method_(std::move(method)),
      silent_(problem.active_groups().empty()),
      weights_(problem.users) {
  set_limits({});
}

void Driver::set_limits(const Limits& limits) {
  limits_ = limits;
  history_.reserve(limits.max_iterations);
}

bool Driver::may_continue(const Deadline& deadline) noexcept {
  return std::ssize(history_) < limits_.max_iterations && deadline.allows(method_->next_cost()) &&
         !(interrupt.asked && interrupt.asked(interrupt.context));
}

cobeam_status Driver::iterate(const Slot& slot, const Deadline& deadline) noexcept {
  if (silent_ && !problem_.is_finite(slot.h)) return COBEAM_FALLBACK;
  double before = 0;
  for (int settled = 0;;) {
    const bool first = history_.empty();
    const Iteration iteration = method_->iterate(slot, first, deadline);
    if (iteration.outcome == Outcome::kUnusable) return first ? COBEAM_FALLBACK : COBEAM_CUT_SHORT;
    history_.push_back(method_->answer().objective * slot.weight_unit);
    if (iteration.outcome == Outcome::kFinal) return COBEAM_CONVERGED;
    if (iteration.outcome == Outcome::kCut) return COBEAM_CUT_SHORT;

    const bool still = !first &&
                       std::abs(iteration.objective - before) <= limits_.tolerance * before &&
                       iteration.imbalance * iteration.imbalance <= limits_.tolerance;
    settled = still ? settled + 1 : 0;
    before = iteration.objective;
    if (settled >= limits_.patience) return COBEAM_CONVERGED;
    if (!may_continue(deadline)) return COBEAM_CUT_SHORT;
  }
}

cobeam_report Driver::step(const cobeam_request& request) noexcept {
  const FlushDenormals flush;
  const double* given = request.weights;
  const double unit = given ? *std::max_element(given, given + problem_.users) : 1;
  for (Index k = 0; k < problem_.users; ++k)
    weights_[k] = !given ? 1 : unit > 0 ? given[k] / unit : 0;

  Deadline deadline{clock, request.due};
  if (request.due != kNever)
    deadline.limit -= static_cast<Nanoseconds>(limits_.margin.value() + write_cost_.cautious());
  history_.clear();
  const Slot slot{{request.h, request.h_is_double != 0},
                  {request.out, request.out_is_double != 0},
                  weights_,
                  request.profile,
                  unit};
  cobeam_status status = iterate(slot, deadline);
  if (status == COBEAM_CONVERGED && may_continue(deadline) && method_->explore()) {
    iterate(slot, deadline);
    method_->settle();
  }

  const Nanoseconds iterated = clock.now();
  method_->write(slot.out);
  const Nanoseconds finished = clock.now();
  write_cost_.record(static_cast<double>(finished - iterated));
  if (request.profile) request.profile->output += finished - iterated;
  if (request.due != kNever && (status == COBEAM_CUT_SHORT || finished > request.due))
    limits_.margin.record(static_cast<double>(finished - request.due));
  if (finished > request.due && status != COBEAM_FALLBACK) status = COBEAM_LATE;
  return {status, static_cast<int>(history_.size()), finished,
          status == COBEAM_FALLBACK ? problem_.subbands : answer().stale_subbands};
}

}  // namespace cobeam
