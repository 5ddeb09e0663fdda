// Runs any method on one slot: stopping rule, deadline, history and status.
#pragma once

#include "beamforming/method.hpp"
#include "runtime/stepper.h"

namespace cobeam {

struct Limits {
  int max_iterations = 100;
  double tolerance = 1e-4;  // on the relative change of the objective
  int patience = 1;         // iterations in a row that must stay within it
  Margin margin;
};

/// After construction, no member but `set_limits` allocates, locks or throws.
class Driver {
 public:
  Driver(const Problem& problem, std::unique_ptr<Method> method);

  void set_limits(const Limits& limits);
  void restart(std::span<const int> starts) noexcept { method_->restart(starts); }
  void suggest(Channel precoder) noexcept { method_->suggest(precoder); }
  void receive_share(const double* outside) noexcept { method_->receive_share(outside); }
  void own_share(double* own) noexcept { method_->own_share(own); }
  void appraise(double* values) const noexcept { method_->appraise(values); }
  cobeam_report step(const cobeam_request& request) noexcept;

  const Answer& answer() const noexcept { return method_->answer(); }
  /// The best objective after each iteration of the last step.
  std::span<const double> history() const noexcept { return history_; }

  /// Per user: its channel was not finite in the last step.
  std::span<const std::uint8_t> left_out() const noexcept { return left_out_; }

  Clock clock;
  /// Asked between iterations; true ends the step early.
  struct {
    bool (*asked)(void* context) = nullptr;
    void* context = nullptr;
  } interrupt;

 private:
  bool has_usable_error(const Slot& slot, Index user) const noexcept;
  bool is_usable(const Slot& slot, Index user) const noexcept;
  const double* counted_error(const double* given) noexcept;
  Index count_left_out() const noexcept;
  double set_weights(const double* given) noexcept;
  cobeam_status serve(Slot& slot, const double* weights, const Deadline& deadline) noexcept;
  bool may_continue(const Deadline& deadline) noexcept;
  cobeam_status iterate(const Slot& slot, const Deadline& deadline) noexcept;

  const Problem problem_;
  const std::unique_ptr<Method> method_;
  const bool silent_;  // no transmitter has both a budget and a user
  Limits limits_;
  Deadline first_deadline_;  // of the first iteration of the step under way
  std::vector<double> weights_, history_;
  std::vector<double> largest_entry_;  // per user, of a channel that counts as finite
  std::vector<std::uint8_t> left_out_;
  std::vector<Index> lone_antennas_;  // transmitters that are a sync group of one antenna
  std::vector<double> error_;
};

}  // namespace cobeam
