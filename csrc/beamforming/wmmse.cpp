// WMMSE as a method: RZF opens each slot, and block ascent refines it.
#include "beamforming/block_ascent.hpp"
#include "beamforming/methods.hpp"

namespace cobeam {
namespace {

class Wmmse final : public Method {
 public:
  Wmmse(const Problem& problem, const Options& options)
      : opening_(make_linear(Linear::kRzf, problem, options)),
        ascent_(problem, options.headroom()) {}

  void restart(std::span<const int>) noexcept override {
    opening_->restart({});
    refined_ = has_history_ = false;
  }

  void suggest(Channel precoder) noexcept override {
    ascent_.adopt(precoder);
    refined_ = true;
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
    const bool whole = ascent_.ascend(slot.weights, deadline, 2 * score_cost_.cautious());
    const Nanoseconds updated = deadline.clock.now();
    const double objective = ascent_.score(slot.weights);
    const Nanoseconds scored = deadline.clock.now();
    score_cost_.record(static_cast<double>(scored - updated));
    // A cut iteration has still ascended, so it is enough that the next one can get under way.
    if (whole || iteration_cost_.typical() == 0)
      iteration_cost_.record(static_cast<double>(scored - started));
    return {whole ? Outcome::kComplete : Outcome::kCut, objective};
  }

  double next_cost() noexcept override {
    // Until an iteration has been timed, go by the opening, which does a small part of its work.
    return iteration_cost_.typical() > 0 ? iteration_cost_.cautious() : 30 * opening_->next_cost();
  }

  const Answer& answer() const noexcept override {
    return refined_ ? ascent_.answer() : opening_->answer();
  }

  void write(Precoder out) noexcept override {
    refined_ ? ascent_.write(out) : opening_->write(out);
  }

 private:
  /// Starts from the better of RZF and the last slot's precoder.
  void take_over(const Slot& slot) noexcept {
    ascent_.read(slot.h);
    const double carried = has_history_ ? ascent_.score(slot.weights) : -1;
    ascent_.adopt(*opening_);
    if (ascent_.score(slot.weights) < carried) {
      ascent_.undo();
      ascent_.score(slot.weights);
    }
    refined_ = true;
  }

  const std::unique_ptr<Method> opening_;
  BlockAscent ascent_;
  bool refined_ = false, has_history_ = false;
  Cost iteration_cost_, score_cost_;
};

}  // namespace

std::unique_ptr<Method> make_wmmse(const Problem& problem, const Options& options) {
  return std::make_unique<Wmmse>(problem, options);
}

}  // namespace cobeam
