// The precoder stage of a compiled method: it iterates until a stopping rule or the deadline.
#pragma once

#include "engine/stages.hpp"

namespace cobeam {

struct Limits {
  int max_iterations = 100;
  double tolerance = 1e-4;   // on the relative change of the objective
  int patience = 1;          // iterations in a row that must stay within it
  bool stops_early = false;  // also once the method expects no gain that users would notice
};

/// After construction, no member but `set_limits` allocates, locks or throws.
class Driver final : public Precoding {
 public:
  Driver(const Problem& problem, std::unique_ptr<Method> method);

  void set_limits(const Limits& limits);
  Method& method() noexcept { return *method_; }
  void restart() override { method_->restart({}); }

  const Problem& problem() const noexcept override { return problem_; }
  bool reads_sources() const noexcept override { return method_->takes_forecasts(); }
  PrecodingReport step(const PrecodingRequest& request) noexcept override;

  const Answer& answer() const noexcept { return method_->answer(); }
  /// The best objective after each iteration of the last step.
  std::span<const double> history() const noexcept { return history_; }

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
  Status serve(Slot& slot, const double* weights, const Deadline& deadline) noexcept;
  bool may_continue(const Deadline& deadline) noexcept;
  Status iterate(const Slot& slot, const Deadline& deadline) noexcept;

  const Problem problem_;
  const std::unique_ptr<Method> method_;
  const bool silent_;  // no transmitter has both a budget and a user
  Limits limits_;
  Deadline first_deadline_;  // of the first iteration of the step under way
  bool has_enough_ = false;  // that step has stopped early
  std::vector<double> weights_, history_;
  std::vector<double> largest_entry_;  // per user, of a channel that counts as finite
  std::vector<std::uint8_t> left_out_;
  std::vector<Index> lone_antennas_;  // transmitters that are a sync group of one antenna
  std::vector<double> error_;
};

}  // namespace cobeam
