// The closed-form baselines: beams of equal power, scaled to each group's tightest budget.
#include <algorithm>

#include "beamforming/methods/methods.hpp"
#include "beamforming/sweep/sweep.hpp"

namespace cobeam {
namespace {

class LinearMethod final : public Method {
 public:
  /// Under virtual SINR each transmitter works alone, from its own channels.
  LinearMethod(Linear kind, const Problem& problem, const Options& options)
      : kind_(kind),
        sweep_(problem, options, {.transmitters_apart = kind == Linear::kVirtualSinr}),
        power_price_(problem.transmitters()),
        scale_(sweep_.groups().size()) {
    // Pricing power by the antenna count spreads it in proportion to the budgets.
    for (Index b = 0; b < problem.transmitters(); ++b)
      power_price_[b] = static_cast<double>(problem.antennas(b));
  }

  void restart(std::span<const int>) noexcept override { sweep_.clear(); }

  Iteration iterate(const Slot& slot, bool, const Deadline& deadline) noexcept override {
    sweep_.take(slot);
    sweep_.begin(true, deadline);
    Iteration result{Outcome::kComplete};
    for (Index g = 0; g < std::ssize(scale_) && result.outcome == Outcome::kComplete; ++g) {
      result.outcome = sweep_.form(g, rule(sweep_.groups()[g]));
      const double highest = sweep_.highest_load(g);
      scale_[g] = highest > 0 ? 1 / highest : 0;
    }
    if (result.outcome == Outcome::kComplete) result = sweep_.finish(scale_);
    result.outcome == Outcome::kUnusable ? sweep_.abandon() : sweep_.end();
    if (result.outcome == Outcome::kComplete) result.outcome = Outcome::kFinal;
    return result;
  }

  double next_cost() noexcept override { return sweep_.cost(); }
  const Answer& answer() const noexcept override { return sweep_.answer(); }
  void silence(std::span<const double> weights) noexcept override { sweep_.silence(weights); }
  void write(Precoder out) noexcept override { sweep_.write(out); }

 private:
  Rule rule(const Group& group) const noexcept {
    Rule rule;
    rule.kind = kind_ == Linear::kZf ? Rule::kZeroForcing : Rule::kRegularised;
    rule.power_price = power_price_.data();
    rule.protect_all = kind_ == Linear::kVirtualSinr;
    if (kind_ == Linear::kMrt) return rule;
    // The regulariser is noise over the power of one beam.
    double beams = 0, budget = 0;
    for (Index k = 0; k < sweep_.problem().users; ++k)
      beams += group.serves[k] && sweep_.weights()[k] > 0;
    for (const Index b : group.transmitters) budget += power_price_[b];
    rule.price = budget / (std::max(beams, 1.0) * static_cast<double>(sweep_.problem().subbands));
    return rule;
  }

  const Linear kind_;
  Sweep sweep_;
  std::vector<double> power_price_, scale_;
};

}  // namespace

std::unique_ptr<Method> make_linear(Linear kind, const Problem& problem, const Options& options) {
  return std::make_unique<LinearMethod>(kind, problem, options);
}

}  // namespace cobeam
