// How long the parts of a sweep take, and so how much of one still fits. Times are nanoseconds.
#pragma once

#include <vector>

#include "kernels/simd.hpp"
#include "runtime/deadline.hpp"

namespace cobeam {

class SweepCosts {
 public:
  SweepCosts(Index groups, Index blocks, int threads)
      : form(groups), blocks_(blocks), threads_(threads) {}

  std::vector<Cost> form;  // of one block on one thread, per group
  Cost keep, write;        // per block, with all threads at work
  Cost finish;             // all that follows the last group, but for those two

  /// To be called before each group's turn, with the threads that will work on it.
  void turn_to(Index group, int threads) noexcept {
    threads_ = threads;
    group_ = group;
    if (group == 0) {
      later_groups_ = renew();
      const double renewing = later_groups_ / static_cast<double>(threads_);
      keep_ = bounded(keep, kKeepShare * renewing);
      write_ = bounded(write, kWriteShare * renewing);
    }
    later_groups_ -= form[group].typical();
  }

  /// How many blocks can be renewed in `time` if the others are kept, and all are written early.
  Index renewable(double time) const noexcept {
    const double spare = time - finish.cautious() - static_cast<double>(blocks_) * keep_;
    const double each = form[0].typical() / static_cast<double>(threads_) - keep_;
    const auto all = static_cast<double>(blocks_);
    return static_cast<Index>(each > 0 ? std::clamp(spare / each, 0.0, all) : all);
  }

  /// What it takes to end the sweep, if a thread with `pending` blocks in hand takes on the one at
  /// `position`, `renewed` are renewed in all, and so many remain to be `kept` and to be written.
  double to_end(Index position, Index pending, Index renewed, Index kept,
                Index unwritten) const noexcept {
    const Index rest =
        pending + (threads_ == 1 ? renewed - 1 - position : (renewed - 1 - position) / threads_);
    const double later = later_groups_ > 0 ? later_groups_ * rounds(renewed) : 0;
    return form[group_].cautious() + static_cast<double>(rest) * form[group_].typical() + later +
           static_cast<double>(kept) * keep_ + static_cast<double>(unwritten) * write_ +
           finish.cautious();
  }

  /// Writing `blocks` blocks.
  double writing(Index blocks) const noexcept { return static_cast<double>(blocks) * write_; }

  /// A sweep of all blocks, and writing them unless that is done in passing.
  double whole(bool writes_early = false) const noexcept {
    double cost = finish.cautious() + (writes_early ? 0 : writing(blocks_));
    for (const Cost& block : form)
      cost += block.cautious() + (rounds(blocks_) - 1) * block.typical();
    return cost;
  }

 private:
  // Keeping and writing are timed only when they happen, and a stall in their one sample could keep
  // them from happening again. So neither counts as more than this share of renewing.
  static constexpr double kKeepShare = 0.8, kWriteShare = 0.5;

  static double bounded(const Cost& cost, double most) noexcept {
    return cost.typical() > 0 ? std::min(cost.typical(), most) : most;
  }
  double rounds(Index blocks) const noexcept {
    return static_cast<double>(divide_up(blocks, threads_));
  }
  double renew() const noexcept {
    double cost = 0;
    for (const Cost& block : form) cost += block.typical();
    return cost;
  }

  const Index blocks_;
  Index threads_;
  Index group_ = 0;
  double later_groups_ = 0, keep_ = 0, write_ = 0;
};

}  // namespace cobeam
