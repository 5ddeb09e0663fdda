// Interference pricing with water-filling; docs/methods.md derives it.
#include <algorithm>

#include "beamforming/cold_start.hpp"
#include "beamforming/methods.hpp"
#include "kernels/water_filling.hpp"

namespace cobeam {
namespace {

// A power price is multiplied by load^pace. The pace grows while the load stays on one side of 1.
constexpr double kBasePace = 0.6, kPaceGrowth = 1.3, kMaxPace = 8;
// Floors under a power price, relative to the highest in its group and in the network.
constexpr double kGroupFloor = 1e-4, kNetworkFloor = 1e-6;
// Share of an even split of power with which a silent user starts.
constexpr double kSeed = 0.01;
// How fast the servers' steady prices are drawn back to a sum of 1.
constexpr double kUnitPull = 0.1;
// Slots that converge, for each one that goes on to try another start.
constexpr std::uint32_t kExploreEvery = 3;

class Pricing final : public Method {
 public:
  Pricing(const Problem& problem, const Options& options)
      : sweep_(problem, options),
        cold_start_(sweep_),
        users_(problem.users),
        groups_(std::ssize(sweep_.groups())),
        cells_(users_ * sweep_.padded()),
        signal_(cells_),
        disturbance_(cells_),
        level_(groups_),
        saved_level_(groups_),
        scale_(groups_),
        power_price_(problem.transmitters()),
        cold_price_(problem.transmitters()),
        pace_(problem.transmitters()),
        last_error_(problem.transmitters()),
        incumbent_{sweep_.deliveries(), level_, power_price_} {}

  void restart(std::span<const int> starts) noexcept override {
    sweep_.clear();
    std::fill(cold_start_.starts.begin(), cold_start_.starts.end(), 0);
    std::copy(starts.begin(), starts.end(), cold_start_.starts.begin());
    warm_ = false;
    converged_slots_ = 0;
  }

  void receive_share(const double* outside) noexcept override {
    const Index subbands = sweep_.problem().subbands;
    for (double* rows : {sweep_.outside().signal, sweep_.outside().interference})
      for (Index k = 0; k < users_; ++k, outside += subbands)
        std::copy_n(outside, subbands, rows + k * sweep_.padded());
    outside_price_ = *outside;
    if (warm_) add_up();
  }

  void own_share(double* own) noexcept override {
    const Index subbands = sweep_.problem().subbands, cells = users_ * subbands;
    std::fill_n(own, 2 * cells + 1, 0.0);
    for (Index g = 0; g < groups_; ++g) {
      const Delivered part = sweep_.delivered(g);
      for (Index i = 0; i < cells; ++i) {
        const Index at = i / subbands * sweep_.padded() + i % subbands;
        own[i] += scale_[g] * part.signal[at];
        own[cells + i] += scale_[g] * part.interference[at];
      }
      for (const Index b : sweep_.groups()[g].transmitters)
        own[2 * cells] += power_price_[b] / price_unit_;
    }
  }

  /// Each subband's share of the Lagrangian. At a stationary point the priced power that a subband
  /// uses is the sum of its interference prices.
  void appraise(std::span<const double> weights, double* values) const noexcept override {
    const Index subbands = sweep_.problem().subbands;
    const double budget = total_price(weights) / static_cast<double>(subbands);
    for (Index f = 0; f < subbands; ++f) {
      values[f] = budget;
      for (Index k = 0, i = f; k < users_; ++k, i += sweep_.padded())
        values[f] += weights[k] * std::log1p(signal_[i] / disturbance_[i]) -
                     interference_price(weights[k], signal_[i], disturbance_[i]);
    }
  }

  Iteration iterate(const Slot& slot, bool first, const Deadline& deadline) noexcept override {
    const double before = objective_;
    const bool was_warm = warm_;
    Iteration result = pass(slot, first, warm_, deadline);
    if (!was_warm || !first) return result;
    // Prices from a very different slot are worse than none.
    if (result.outcome == Outcome::kUnusable)
      return sweep_.problem().is_finite(slot.h) ? pass(slot, true, false, deadline) : result;
    if (result.objective < 0.25 * before) return pass(slot, true, false, deadline);
    if (result.objective > 4 * before) warm_ = false;
    return result;
  }

  /// Who is left silent is a local optimum that a warm start clings to as the channel moves on.
  bool explore() noexcept override {
    if (++converged_slots_ % kExploreEvery != 0 || !warm_ || !anyone_silent()) return false;
    incumbent_.deliveries = sweep_.deliveries();
    incumbent_.level = level_;
    incumbent_.power_price = power_price_;
    incumbent_.best = sweep_.answer().objective;
    // Start 0, start 1 and a new random one take turns.
    const auto turn = static_cast<int>(converged_slots_ / kExploreEvery);
    std::fill(cold_start_.starts.begin(), cold_start_.starts.end(), turn % 3 < 2 ? turn % 3 : turn);
    warm_ = false;
    return true;
  }

  void settle() noexcept override {
    std::fill(cold_start_.starts.begin(), cold_start_.starts.end(), 0);
    if (sweep_.answer().objective > incumbent_.best) return;
    sweep_.deliveries() = incumbent_.deliveries;
    level_ = incumbent_.level;
    power_price_ = incumbent_.power_price;
    objective_ = incumbent_.best;
    warm_ = true;
    reset_pace();
    add_up();
  }

  double next_cost() noexcept override { return sweep_.cost(); }
  const Answer& answer() const noexcept override { return sweep_.answer(); }
  void write(Precoder out) noexcept override { sweep_.write(out); }

 private:
  /// Visits each group in turn, with the prices that the groups before it left.
  Iteration pass(const Slot& slot, bool first, bool warm, const Deadline& deadline) noexcept {
    if (!warm) open(slot);
    if (warm && !alone()) follow_others(slot);
    const std::vector<double>& prices = warm ? power_price_ : cold_price_;
    sweep_.begin(slot, first, deadline);
    saved_level_ = level_;
    for (Index g = 0; g < groups_; ++g) {
      double budget = 0, spent = 0;  // priced
      for (const Index b : sweep_.groups()[g].transmitters) budget += prices[b];
      Rule rule;
      rule.kind = warm ? Rule::kWaterFill : Rule::kProportional;
      rule.power_price = prices.data();
      rule.signal = signal_.data();
      rule.disturbance = disturbance_.data();
      rule.own_signal = warm ? sweep_.previous(g).signal : cold_start_.part(g, signal_);
      rule.level = warm ? level_[g] : 1;
      rule.seed = kSeed * budget / static_cast<double>(users_ * sweep_.problem().subbands);
      if (const Outcome outcome = sweep_.form(g, rule); outcome != Outcome::kComplete) {
        sweep_.abandon();
        level_ = saved_level_;
        add_up();
        return {outcome};
      }
      for (const Index b : sweep_.groups()[g].transmitters) spent += prices[b] * sweep_.load()[b];
      // A lone group always gains from spending its budget; one of several may do harm by it.
      level_[g] = std::min(spent > 0 ? budget / spent : 1, lone_group() ? 1e12 : 1);
      if (warm && g + 1 < groups_) replace(g);
    }
    if (!warm) {
      power_price_ = cold_price_;
      price_unit_ =
          cold_price_.front() * static_cast<double>(groups_) / (alone() ? 1 : outside_price_);
      reset_pace();
    }
    add_up();
    const double imbalance = reprice_power(slot);
    fit_budgets();
    Iteration result = sweep_.finish(scale_);
    result.imbalance = imbalance;
    objective_ = result.objective;
    if (!(objective_ > 0)) warm_ = false;
    return result;
  }

  bool alone() const noexcept { return outside_price_ == 0; }
  bool lone_group() const noexcept { return groups_ == 1 && alone(); }

  void reset_pace() noexcept {
    std::fill(pace_.begin(), pace_.end(), kBasePace);
    std::fill(last_error_.begin(), last_error_.end(), 0.0);
  }

  /// Sums what users receive from all groups.
  void add_up() noexcept {
    std::fill(signal_.begin(), signal_.end(), 0.0);
    std::fill(disturbance_.begin(), disturbance_.end(), 1.0);
    if (!alone()) add(sweep_.outside(), 1);
    for (Index g = 0; g < groups_; ++g) add(sweep_.delivered(g), level_[g]);
  }

  void add(Delivered part, double level) noexcept {
    for (Index i = 0; i < cells_; ++i) {
      signal_[i] = std::max(0.0, signal_[i] + level * part.signal[i]);
      disturbance_[i] = std::max(1.0, disturbance_[i] + level * part.interference[i]);
    }
  }

  void replace(Index group) noexcept {
    add(sweep_.previous(group), -saved_level_[group]);
    add(sweep_.delivered(group), level_[group]);
  }

  /// Scales each group down to its tightest budget, and then all up until one is met.
  void fit_budgets() noexcept {
    double highest = 0;
    for (Index g = 0; g < groups_; ++g) {
      const double load = sweep_.highest_load(g);
      scale_[g] = 1 / std::max(load, 1.0);
      highest = std::max(highest, load * scale_[g]);
    }
    if (!alone()) return;
    for (double& scale : scale_) scale /= std::max(highest, 1e-12);
  }

  /// At a stationary point the power prices add up to the interference prices.
  double total_price(std::span<const double> weights) const noexcept {
    using Pair = Vector<double, 2>;
    Pair total{};
    for (Index k = 0, padded = sweep_.padded(); k < users_; ++k)
      for (Index i = k * padded; i < (k + 1) * padded; i += 2)
        total += interference_price(splat<Pair>(weights[k]), load<Pair>(&signal_[i]),
                                    load<Pair>(&disturbance_[i]));
    return sum_lanes(total);
  }

  /// Moves the power prices towards meeting every budget, and returns how far off they were.
  double reprice_power(const Slot& slot) noexcept {
    double highest = 0, sum = 0, gap = 0, overload = 0;
    // Subbands that were not renewed answer a new price late, so it must move more slowly.
    const double renewed = sweep_.renewed_share();
    for (Index g = 0; g < groups_; ++g)
      for (const Index b : sweep_.groups()[g].transmitters) {
        const double load = sweep_.load()[b] * (lone_group() ? level_[g] : 1);
        sum += power_price_[b];
        gap += power_price_[b] * std::abs(load - 1);
        overload = std::max(overload, load - 1);
        const double error = std::log(std::clamp(load, 1e-2, 1e2));
        pace_[b] = error * last_error_[b] > 0 ? std::min(pace_[b] * kPaceGrowth, kMaxPace)
                                              : std::max(pace_[b] / 2, kBasePace);
        last_error_[b] = error;
        const double limit = std::max(1.0, kBasePace * std::abs(error));
        power_price_[b] *= std::exp(
            renewed * std::clamp((renewed < 1 ? kBasePace : pace_[b]) * error, -limit, limit));
        highest = std::max(highest, power_price_[b]);
      }
    const double imbalance = std::max(overload, sum > 0 ? gap / sum : 0);
    sum = 0;
    for (const Group& group : sweep_.groups()) {
      double floor = kNetworkFloor * std::max(highest, outside_price_ * price_unit_);
      for (const Index b : group.transmitters)
        floor = std::max(floor, kGroupFloor * power_price_[b]);
      for (const Index b : group.transmitters)
        sum += power_price_[b] = std::max(power_price_[b], floor);
    }
    const double total = total_price(slot.weights);
    warm_ = total > 1e-150 && sum > 0;
    if (!warm_) return 0;
    scale_prices(total, sum);
    return imbalance;
  }

  /// Makes the power prices of all servers add up to `total`, where this one's add up to `sum`.
  /// That total swings widely, so servers tell each other their prices in a steady unit instead.
  void scale_prices(double total, double sum) noexcept {
    const double steady_sum = sum / price_unit_ + outside_price_;
    const double factor = total / (steady_sum * price_unit_);
    for (double& price : power_price_) price *= factor;
    price_unit_ *= factor * (alone() ? steady_sum : std::pow(steady_sum, kUnitPull));
  }

  /// The others' beams have changed the interference prices since this server's last pass.
  void follow_others(const Slot& slot) noexcept {
    double sum = 0;
    for (const Group& group : sweep_.groups())
      for (const Index b : group.transmitters) sum += power_price_[b];
    if (const double total = total_price(slot.weights); total > 1e-150) scale_prices(total, sum);
  }

  void open(const Slot& slot) noexcept {
    cold_start_.guess(slot, signal_);
    std::fill(disturbance_.begin(), disturbance_.end(), 1.0);
    double transmitters = 0;
    for (const Group& group : sweep_.groups())
      transmitters += static_cast<double>(group.transmitters.size());
    const double price = std::max(total_price(slot.weights) / std::max(transmitters, 1.0), 1e-150);
    std::fill(cold_price_.begin(), cold_price_.end(), price);
  }

  bool anyone_silent() const noexcept {
    for (Index k = 0; k < users_; ++k)
      for (Index f = 0, i = k * sweep_.padded(); f < sweep_.problem().subbands; ++f, ++i)
        if (signal_[i] < 1e-3 * disturbance_[i]) return true;
    return false;
  }

  Sweep sweep_;
  ColdStart cold_start_;
  const Index users_, groups_, cells_;
  std::vector<double> signal_, disturbance_;                          // (users, padded subbands)
  std::vector<double> level_, saved_level_, scale_;                   // per group
  std::vector<double> power_price_, cold_price_, pace_, last_error_;  // per transmitter
  bool warm_ = false;
  double objective_ = 0, outside_price_ = 0, price_unit_ = 1;
  std::uint32_t converged_slots_ = 0;
  struct {
    std::vector<double> deliveries, level, power_price;
    double best = 0;
  } incumbent_;  // while another start is explored
};

}  // namespace

std::unique_ptr<Method> make_pricing(const Problem& problem, const Options& options) {
  const auto make = [&](const Problem& single) {
    return std::make_unique<Pricing>(single, options);
  };
  return problem.rx == 1 ? make(problem) : make_multi_antenna(problem, true, make);
}

}  // namespace cobeam
