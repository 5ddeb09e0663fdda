// Interference pricing with water-filling; docs/methods.md derives it.
#include <algorithm>
#include <numeric>

#include "kernels/complex.hpp"
#include "kernels/water_filling.hpp"
#include "solvers/sweep.hpp"

namespace cobeam {
namespace {

// A power price is multiplied by load^pace. The pace grows while the load stays on one side of 1.
constexpr double kBasePace = 0.6, kPaceGrowth = 1.3, kMaxPace = 8;
// Floors under a power price, relative to the highest in its group and in the network.
constexpr double kGroupFloor = 1e-4, kNetworkFloor = 1e-6;
// Share of an even split of power with which a silent user starts.
constexpr double kSeed = 0.01;

/// A number in [0, 1) that depends only on the arguments (the SplitMix64 finaliser).
double scatter_value(int start, Index a, Index b) noexcept {
  auto x = static_cast<std::uint64_t>(start + (a << 20) + (b << 40)) * 0x9e3779b97f4a7c15;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return static_cast<double>((x ^ (x >> 31)) >> 11) * 0x1p-53;
}

class Pricing final : public Method {
 public:
  Pricing(const Problem& problem, const Options& options)
      : sweep_(problem, options),
        users_(problem.users),
        groups_(std::ssize(sweep_.groups())),
        cells_(users_ * sweep_.padded()),
        signal_(cells_),
        disturbance_(cells_),
        guess_(cells_),
        level_(groups_),
        saved_level_(groups_),
        scale_(groups_),
        power_price_(problem.transmitters()),
        opening_price_(problem.transmitters()),
        pace_(problem.transmitters()),
        last_error_(problem.transmitters()),
        reach_(groups_ * users_),
        merit_(users_),
        order_(users_),
        starts_(problem.subbands) {}

  void restart(std::span<const int> starts) noexcept override {
    sweep_.clear();
    std::fill(starts_.begin(), starts_.end(), 0);
    std::copy(starts.begin(), starts.end(), starts_.begin());
    warm_ = false;
  }

  /// Each subband's share of the Lagrangian. At a stationary point the priced power that a subband
  /// uses is the sum of its interference prices.
  void appraise(std::span<const double> weights, double* values) const noexcept override {
    const Index subbands = std::ssize(starts_);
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

  double next_cost() noexcept override { return sweep_.cost(); }
  const Answer& answer() const noexcept override { return sweep_.answer(); }
  void write(Precoder out) noexcept override { sweep_.write(out); }

 private:
  /// Visits each group in turn, with the prices that the groups before it left.
  Iteration pass(const Slot& slot, bool first, bool warm, const Deadline& deadline) noexcept {
    if (!warm) open(slot);
    const std::vector<double>& prices = warm ? power_price_ : opening_price_;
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
      rule.own_signal = warm ? sweep_.previous(g).signal : opening_signal(g);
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
      level_[g] = std::min(spent > 0 ? budget / spent : 1, groups_ == 1 ? 1e12 : 1);
      if (warm && g + 1 < groups_) replace(g);
    }
    if (!warm) {
      power_price_ = opening_price_;
      std::fill(pace_.begin(), pace_.end(), kBasePace);
      std::fill(last_error_.begin(), last_error_.end(), 0.0);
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

  /// Sums what users receive from all groups.
  void add_up() noexcept {
    std::fill(signal_.begin(), signal_.end(), 0.0);
    std::fill(disturbance_.begin(), disturbance_.end(), 1.0);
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
        const double load = sweep_.load()[b] * (groups_ == 1 ? level_[g] : 1);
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
      double floor = kNetworkFloor * highest;
      for (const Index b : group.transmitters)
        floor = std::max(floor, kGroupFloor * power_price_[b]);
      for (const Index b : group.transmitters)
        sum += power_price_[b] = std::max(power_price_[b], floor);
    }
    const double total = total_price(slot.weights);
    warm_ = total > 1e-150 && sum > 0;
    if (!warm_) return 0;
    for (double& price : power_price_) price *= total / sum;
    return imbalance;
  }

  /// Guesses each user's SINR from its channel gain, with no interference. The guesses differ a
  /// little with the user's rank, or identical users would be served alike for ever. Later starts
  /// mute users at random; draws go by rank, so that the users' order does not matter.
  void open(const Slot& slot) noexcept {
    const Problem& problem = sweep_.problem();
    const Index padded = sweep_.padded();
    std::fill(signal_.begin(), signal_.end(), 0.0);
    std::fill(disturbance_.begin(), disturbance_.end(), 1.0);
    measure_gains(slot.h);
    double transmitters = 0;
    for (const Group& group : sweep_.groups())
      transmitters += static_cast<double>(group.transmitters.size());
    for (Index f = 0; f < problem.subbands; ++f) {
      for (Index k = 0; k < users_; ++k) {
        const double merit = slot.weights[k] * std::log1p(signal_[k * padded + f]);
        // Rounded, so that users who tie keep their order whatever the units.
        merit_[k] = std::isfinite(merit) ? static_cast<float>(merit) : 0;
      }
      std::iota(order_.begin(), order_.end(), 0);
      std::sort(order_.begin(), order_.end(), [&](Index a, Index b) {
        return merit_[a] != merit_[b] ? merit_[a] > merit_[b] : a < b;
      });
      for (Index rank = 0; rank < users_; ++rank) {
        double& snr = signal_[order_[rank] * padded + f];
        const double keep = opening_share(rank, f);
        snr = keep * snr / (1 + (1 - keep) * snr);  // scales the price snr / (1 + snr) by `keep`
      }
    }
    share_out();
    const double price = std::max(total_price(slot.weights) / std::max(transmitters, 1.0), 1e-150);
    std::fill(opening_price_.begin(), opening_price_.end(), price);
  }

  double opening_share(Index rank, Index subband) const noexcept {
    const int start = starts_[subband];
    if (start == 0) return 1 - 0.2 * static_cast<double>(rank) / static_cast<double>(users_);
    if (start == 1) return rank == 0 ? 1 : 1e-6;  // the best user alone
    const double draw = scatter_value(start, rank, subband);
    return std::pow(10.0, -(start % 2 ? 8 : 3) * draw * draw);
  }

  /// Sets signal_ to the SNR from an even split of power, and reach_ to each group's part in it.
  void measure_gains(Channel channel) noexcept {
    const Problem& problem = sweep_.problem();
    const double beams = static_cast<double>(problem.subbands * users_);
    std::fill(reach_.begin(), reach_.end(), 0.0);
    channel.reals([&](const auto* reals) {
      for (Index f = 0; f < problem.subbands; ++f)
        for (Index k = 0; k < users_; ++k) {
          const auto* h = as_complex(reals) + (f * users_ + k) * problem.antennas();
          const double unit = 1 / (problem.noise[k] * beams);
          for (Index g = 0; g < groups_; ++g) {
            double gain = 0;
            for (const Index b : sweep_.groups()[g].transmitters) {
              if (!problem.serves(b, k)) continue;
              double norm = 0;
              for (Index m = problem.first_antenna[b]; m < problem.first_antenna[b + 1]; ++m)
                norm += squared(Complex(h[m]));
              gain += norm * problem.budget[b] * unit;
            }
            signal_[k * sweep_.padded() + f] += gain;
            reach_[g * users_ + k] += gain;
          }
        }
    });
  }

  /// Turns reach_ into the share of each user's signal that each group opens with.
  void share_out() noexcept {
    const int start = starts_.front();
    for (Index rank = 0; rank < users_; ++rank) {
      const Index k = order_[rank];
      double sum = 0;
      for (Index g = 0; g < groups_; ++g) {
        double& reach = reach_[g * users_ + k];
        const double draw = scatter_value(start, rank, -1 - g);
        sum += reach = !(reach > 0) ? 0 : start < 2 ? 1 : std::pow(10.0, -3 * draw);
      }
      for (Index g = 0; g < groups_ && sum > 0; ++g) reach_[g * users_ + k] /= sum;
    }
  }

  const double* opening_signal(Index group) noexcept {
    for (Index k = 0, padded = sweep_.padded(); k < users_; ++k)
      for (Index i = k * padded; i < (k + 1) * padded; ++i)
        guess_[i] = signal_[i] * reach_[group * users_ + k];
    return guess_.data();
  }

  Sweep sweep_;
  const Index users_, groups_, cells_;
  std::vector<double> signal_, disturbance_, guess_;                     // (users, padded subbands)
  std::vector<double> level_, saved_level_, scale_;                      // per group
  std::vector<double> power_price_, opening_price_, pace_, last_error_;  // per transmitter
  std::vector<double> reach_, merit_;
  std::vector<Index> order_;
  std::vector<int> starts_;  // per subband
  bool warm_ = false;
  double objective_ = 0;
};

}  // namespace

std::unique_ptr<Method> make_pricing(const Problem& problem, const Options& options) {
  return std::make_unique<Pricing>(problem, options);
}

}  // namespace cobeam
