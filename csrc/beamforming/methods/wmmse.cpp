// WMMSE as a method: RZF opens each slot, and block ascent refines it.
#include "beamforming/change_detector.hpp"
#include "beamforming/methods/block_ascent.hpp"
#include "beamforming/methods/methods.hpp"

namespace cobeam {
namespace {

// Until an iteration has been timed, it is taken to cost this many times the opening.
constexpr double kFirstGuess = 30;

class Wmmse final : public Method {
 public:
  Wmmse(const Problem& problem, const Options& options)
      : opening_(make_linear(Linear::kRzf, problem, options)),
        ascent_(problem, options.headroom()),
        changes_(problem) {}

  void restart(std::span<const int>) noexcept override {
    opening_->restart({});
    changes_.restart();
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
      const bool outdated = changes_.has_settled(slot);
      has_history_ = std::exchange(refined_, false) && !outdated;
      if (result.outcome == Outcome::kFinal) result.outcome = Outcome::kComplete;
      return result;
    }
    clock_ = deadline.clock;
    const Nanoseconds started = clock_.now();
    if (!refined_) take_over(slot);
    const double reserve = 2 * score_cost_.cautious() + write_cost_.cautious();
    const bool whole = ascent_.ascend(slot.weights, deadline, reserve);
    const Nanoseconds updated = deadline.clock.now();
    const double objective = ascent_.score(slot.weights);
    const Nanoseconds scored = deadline.clock.now();
    score_cost_.record(static_cast<double>(scored - updated));
    // A cut iteration has still ascended, so it is enough that the next one can get under way.
    if (whole || iteration_cost_.typical() == 0)
      iteration_cost_.record(static_cast<double>(scored - started));
    // At high SNR the objective creeps, so only the gap tells a slow ascent from a finished one.
    const double gap = objective > 0 ? ascent_.stationarity_gap() / objective : 0;
    return {whole ? Outcome::kComplete : Outcome::kCut, objective, gap};
  }

  double next_cost() noexcept override {
    return write_cost_.cautious() + (iteration_cost_.typical() > 0
                                         ? iteration_cost_.cautious()
                                         : kFirstGuess * opening_->next_cost());
  }

  void note_refusal() noexcept override {
    iteration_cost_.doubt();
    write_cost_.doubt();
  }

  void silence(std::span<const double> weights) noexcept override {
    opening_->silence(weights);
    if (refined_) ascent_.silence(weights);
  }

  const Answer& answer() const noexcept override {
    return refined_ ? ascent_.answer() : opening_->answer();
  }

  void write(Precoder out) noexcept override {
    if (!refined_) return opening_->write(out);
    const Nanoseconds started = clock_.now();
    ascent_.write(out);
    write_cost_.record(static_cast<double>(clock_.now() - started));
  }

 private:
  /// Starts from the better of RZF and the last slot's precoder.
  void take_over(const Slot& slot) noexcept {
    ascent_.read(slot);
    if (has_history_) ascent_.silence(slot.weights);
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
  ChangeDetector changes_;
  bool refined_ = false, has_history_ = false;
  Clock clock_;
  Cost iteration_cost_, score_cost_, write_cost_;
};

}  // namespace

std::unique_ptr<Method> make_wmmse(const Problem& problem, const Options& options) {
  return std::make_unique<Wmmse>(problem, options);
}

}  // namespace cobeam
