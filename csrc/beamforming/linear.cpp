// The closed-form baselines: beams of equal power, scaled to each group's tightest budget.
#include <algorithm>
#include <numeric>

#include "beamforming/methods.hpp"
#include "beamforming/sweep.hpp"

namespace cobeam {
namespace {

/// Under virtual SINR each transmitter works alone, from its own channels.
Problem as_designed(Problem problem, Linear kind) {
  if (kind == Linear::kVirtualSinr) std::iota(problem.group.begin(), problem.group.end(), 0);
  return problem;
}

class LinearMethod final : public Method {
 public:
  LinearMethod(Linear kind, const Problem& problem, const Options& options)
      : kind_(kind),
        sweep_(as_designed(problem, kind), options),
        misses_coherence_(sweep_.groups().size() != problem.active_groups().size()),
        power_price_(problem.transmitters()),
        scale_(sweep_.groups().size()),
        answer_(problem) {
    // Pricing power by the antenna count spreads it in proportion to the budgets.
    for (Index b = 0; b < problem.transmitters(); ++b)
      power_price_[b] = static_cast<double>(problem.antennas(b));
  }

  void restart(std::span<const int>) noexcept override {
    sweep_.clear();
    answer_ = sweep_.answer();
  }

  Iteration iterate(const Slot& slot, bool, const Deadline& deadline) noexcept override {
    sweep_.begin(slot, true, deadline);
    for (Index g = 0; g < std::ssize(scale_); ++g) {
      if (sweep_.form(g, rule(slot, sweep_.groups()[g])) != Outcome::kComplete) {
        sweep_.abandon();
        return {Outcome::kUnusable};
      }
      const double highest = sweep_.highest_load(g);
      scale_[g] = highest > 0 ? 1 / highest : 0;
    }
    Iteration result = sweep_.finish(scale_);
    answer_ = sweep_.answer();
    if (misses_coherence_) {
      answer_.unscored = {0, sweep_.problem().subbands};
      std::fill(answer_.scored_rates.begin(), answer_.scored_rates.end(), 0.0);
    }
    if (result.outcome == Outcome::kComplete) result.outcome = Outcome::kFinal;
    return result;
  }

  double next_cost() noexcept override { return sweep_.cost(); }
  const Answer& answer() const noexcept override { return answer_; }
  void write(Precoder out) noexcept override { sweep_.write(out); }

 private:
  Rule rule(const Slot& slot, const Group& group) const noexcept {
    Rule rule;
    rule.kind = kind_ == Linear::kMrt  ? Rule::kMatched
                : kind_ == Linear::kZf ? Rule::kZeroForcing
                                       : Rule::kRegularised;
    rule.power_price = power_price_.data();
    rule.protect_all = kind_ == Linear::kVirtualSinr;
    // The regulariser is noise over the power of one beam.
    double beams = 0, budget = 0;
    for (Index k = 0; k < sweep_.problem().users; ++k)
      beams += group.serves[k] && slot.weights[k] > 0;
    for (const Index b : group.transmitters) budget += power_price_[b];
    rule.price = budget / (std::max(beams, 1.0) * static_cast<double>(sweep_.problem().subbands));
    return rule;
  }

  const Linear kind_;
  Sweep sweep_;
  const bool misses_coherence_;  // the sweep adds powers where the network adds amplitudes
  std::vector<double> power_price_, scale_;
  Answer answer_;
};

}  // namespace

std::unique_ptr<Method> make_linear(Linear kind, const Problem& problem, const Options& options) {
  const auto make = [&](const Problem& single) {
    return std::make_unique<LinearMethod>(kind, single, options);
  };
  return problem.rx == 1 ? make(problem) : make_multi_antenna(problem, false, make);
}

}  // namespace cobeam
