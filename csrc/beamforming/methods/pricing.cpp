// Interference pricing with water-filling; docs/equations.md derives it.
#include <algorithm>

#include "beamforming/change_detector.hpp"
#include "beamforming/methods/cold_start.hpp"
#include "beamforming/methods/methods.hpp"
#include "beamforming/methods/power_prices.hpp"
#include "beamforming/methods/rate_cap.hpp"
#include "kernels/water_filling.hpp"

namespace cobeam {
namespace {

// Share of an even split of power with which a silent user starts.
constexpr double kSeed = 0.01;
// A slot whose objective is this factor from the last one's has nothing to learn from it.
constexpr double kUnrelated = 4;
// Below these SINRs a user counts as silent, and as starved.
constexpr double kSilent = 1e-3, kStarved = 1;
constexpr double kStarvedShare = 0.2;  // of its subbands
// Slots that converge, for each one that goes on to try another start.
constexpr std::uint32_t kExploreEvery = 3;
// A scheduled slot ends once better power prices could add no more than this share to its
// objective. A further iteration wins about a third of that.
constexpr double kLittleWaste = 0.04;
// A gain of less than this share of the objective is not worth an iteration (docs/controller.md).
constexpr double kUnnoticed = 0.003;
// An iteration usually wins these shares of the waste, and of what the last iteration gained.
constexpr double kWonOfWaste = 0.7, kWonAgain = 0.3;
constexpr Index kAntennasPerLayer = 2;  // below which a network is crowded
// Where rates are in doubt, a layer bids less only so many bit/s/Hz beyond the cap, and not much.
// The doubt is greatest where rates rest on deep nulls.
struct Caution {
  double margin, least_bid;
};
constexpr Caution kWithNulls{2, 0.25}, kWithoutNulls{0.25, 0.03};
constexpr double kLeastBid = 1e-6;

class Pricing final : public Method {
 public:
  Pricing(const Problem& problem, const Options& options)
      : sweep_(problem, options, {.adapts_receivers = true}),
        network_(problem),
        layout_(sweep_.layout()),
        cold_start_(sweep_),
        layers_(sweep_.problem().users),
        groups_(std::ssize(sweep_.groups())),
        cells_(layout_.cells()),
        signal_(cells_),
        disturbance_(cells_),
        level_(groups_),
        saved_level_(groups_),
        scale_(groups_),
        saved_scale_(groups_),
        power_prices_(sweep_.groups(), problem.transmitters()),
        rate_cap_(options.max_rate, layers_),
        cautious_rates_(layers_),
        changes_(problem),
        cold_price_(problem.transmitters()),
        incumbent_{sweep_.delivered(), level_, cold_price_},
        guesses_(layers_) {}

  bool takes_forecasts() const noexcept override { return true; }

  void restart(std::span<const int> starts) noexcept override {
    sweep_.clear();
    std::fill(cold_start_.starts.begin(), cold_start_.starts.end(), 0);
    std::copy(starts.begin(), starts.end(), cold_start_.starts.begin());
    changes_.restart();
    warm_ = starts_afresh_ = false;
    converged_slots_ = 0;
  }

  void receive_share(const double* outside) noexcept override {
    for (double* cells : {sweep_.outside().signal, sweep_.outside().interference})
      for (Index k = 0; k < layers_; ++k)
        for (Index f = 0; f < layout_.subbands; ++f) cells[layout_.cell(f, k)] = *outside++;
    power_prices_.set_outside(*outside);
    if (warm_) add_up();
  }

  void own_share(double* own) noexcept override {
    const Index subbands = sweep_.problem().subbands, cells = layers_ * subbands;
    std::fill_n(own, 2 * cells + 1, 0.0);
    for (Index g = 0; g < groups_; ++g) {
      const Delivered part = sweep_.delivered()[g];
      for (Index i = 0; i < cells; ++i) {
        const Index at = layout_.cell(i % subbands, i / subbands);
        own[i] += scale_[g] * part.signal[at];
        own[cells + i] += scale_[g] * part.interference[at];
      }
    }
    own[2 * cells] = power_prices_.steady_sum();
  }

  /// Each subband's share of the Lagrangian. At a stationary point the priced power that a subband
  /// uses is the sum of its interference prices.
  void appraise(double* values) const noexcept override {
    const std::span<const double> weights = sweep_.weights();
    const Index subbands = sweep_.problem().subbands;
    const double budget = price_totals().sum / static_cast<double>(subbands);
    for (Index f = 0; f < subbands; ++f) {
      values[f] = budget;
      for (Index k = 0; k < layers_; ++k) {
        const Index i = layout_.cell(f, k);
        values[f] += weights[k] * std::log1p(signal_[i] / disturbance_[i]) -
                     interference_price(weights[k], signal_[i], disturbance_[i]);
      }
    }
  }

  Iteration iterate(const Slot& slot, bool first, const Deadline& deadline) noexcept override {
    is_scheduled_ = slot.handover.has_value();
    if (!first) return pass(false, warm_, deadline);
    sweep_.take(slot);
    if (is_scheduled_) return take_over(*slot.handover, deadline);
    const Iteration result = warm_ ? resume(slot, deadline) : pass(true, false, deadline);
    // Where one group serves everybody well, there is no other local optimum to look for.
    if (result.outcome != Outcome::kUnusable && changes_.has_settled(slot))
      starts_afresh_ = !lone_group() || anyone_below(kStarved, kStarvedShare);
    return result;
  }

  /// Who is left silent is a local optimum that a warm start clings to as the channel moves on.
  bool explore() noexcept override {
    if (is_scheduled_ || ++converged_slots_ % kExploreEvery != 0 || !warm_ ||
        !anyone_below(kSilent, 0))
      return false;
    incumbent_.deliveries = sweep_.delivered();
    incumbent_.level = level_;
    incumbent_.power_price = power_prices_.values();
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
    sweep_.delivered() = incumbent_.deliveries;
    level_ = incumbent_.level;
    power_prices_.assign(incumbent_.power_price);
    objective_ = incumbent_.best;
    warm_ = true;
    add_up();
  }

  double next_cost() noexcept override { return sweep_.cost(); }
  const Answer& answer() const noexcept override { return sweep_.answer(); }
  void silence(std::span<const double> weights) noexcept override { sweep_.silence(weights); }
  void write(Precoder out) noexcept override { sweep_.write(out); }

 private:
  /// A slot's first pass from the last slot's prices, unless those are worse than none.
  Iteration resume(const Slot& slot, const Deadline& deadline) noexcept {
    const double before = objective_;
    if (sweep_.error()) add_up();
    const Iteration result = pass(true, !starts_afresh_, deadline);
    if (result.outcome == Outcome::kUnusable)
      return slot.is_finite(network_) ? pass(true, false, deadline) : result;
    if (std::exchange(starts_afresh_, false)) return result;
    if (kUnrelated * result.objective < before) return pass(true, false, deadline);
    if (result.objective > kUnrelated * before) warm_ = false;
    return result;
  }

  /// A slot whose users a scheduler chose. The power prices carry over, and those who stay keep
  /// their interference prices. So no change of users is a reason to start afresh.
  Iteration take_over(const Handover& handover, const Deadline& deadline) noexcept {
    if (warm_) {
      for (Index g = 0; g < groups_; ++g) guess_deliveries(g, handover);
      add_up();
      power_prices_.multiply(handover.price_factors);
      warm_ = power_prices_.scale_to(price_totals().sum);
    }
    const Iteration result = pass(true, warm_, deadline);
    return result.outcome == Outcome::kUnusable ? pass(true, false, deadline) : result;
  }

  /// What a layer would hear of a group because its channel is not known exactly.
  double heard_from_errors(Layer layer, Index g) const noexcept {
    if (!sweep_.error()) return 0;
    const double* const error = sweep_.error() + number(layer) * sweep_.problem().transmitters();
    double heard = 0;
    for (const Index b : sweep_.groups()[g].transmitters) heard += error[b] * sweep_.load()[b];
    return heard / static_cast<double>(layout_.subbands);
  }

  /// Makes it seem that each newcomer had the SINR that it is expected to have, with only its
  /// errors as interference. This sets the part that comes from one group.
  void guess_deliveries(Index g, const Handover& handover) noexcept {
    const std::vector<Group>& groups = sweep_.groups();
    std::size_t newcomers = 0;
    for (const Layer layer : handover.newcomer_sinr.indices()) {
      const double sinr = handover.newcomer_sinr[layer];
      if (!(sinr > 0)) continue;
      double disturbance = 1, serving = 0;
      for (Index other = 0; other < groups_ && groups[g].serves[number(layer)]; ++other) {
        disturbance += level_[other] * heard_from_errors(layer, other);
        serving += groups[other].serves[number(layer)];
      }
      guesses_[newcomers++] = {layer, serving > 0 ? sinr * disturbance / serving / level_[g] : 0,
                               heard_from_errors(layer, g)};
    }
    for (Index t = -1; t < (layout_.tones > 1 ? layout_.tones : 0); ++t) {
      const Delivered to = t < 0 ? sweep_.delivered()[g] : sweep_.delivered()[g].on_tone(t);
      for (Index f = 0; f < layout_.subbands; ++f)
        for (const Guess& guess : std::span(guesses_).first(newcomers)) {
          to.signal[layout_.cell(f, number(guess.layer))] = guess.signal;
          to.interference[layout_.cell(f, number(guess.layer))] = guess.interference;
        }
    }
  }

  /// Visits each group in turn, with the prices that the groups before it left.
  Iteration pass(bool first, bool warm, const Deadline& deadline) noexcept {
    if (!warm) rate_cap_.restart();
    if (rate_cap_.applies()) sweep_.set_bids(rate_cap_.bids());
    if (!warm) open(first);
    // The others' beams have changed the interference prices since this server's last pass.
    if (warm && !alone()) power_prices_.scale_to(price_totals().sum);
    const std::vector<double>& prices = warm ? power_prices_.values() : cold_price_;
    sweep_.begin(first, deadline, warm && lone_group() ? scale_[0] : 0);
    saved_level_ = level_;
    for (Index g = 0; g < groups_; ++g) {
      double budget = 0, spent = 0;  // priced
      for (const Index b : sweep_.groups()[g].transmitters) budget += prices[b];
      Rule rule;
      rule.kind = warm ? Rule::kWaterFill : Rule::kProportional;
      rule.power_price = prices.data();
      rule.signal = signal_.data();
      rule.disturbance = disturbance_.data();
      rule.own_signal = warm ? sweep_.previous()[g].signal : cold_start_.part(g, signal_);
      rule.level = warm ? level_[g] : 1;
      rule.seed = kSeed * budget / static_cast<double>(layers_ * sweep_.problem().subbands);
      if (const Outcome outcome = sweep_.form(g, rule); outcome != Outcome::kComplete)
        return abandon(outcome);
      for (const Index b : sweep_.groups()[g].transmitters) spent += prices[b] * sweep_.load()[b];
      // A lone group always gains from spending its budget; one of several may do harm by it.
      level_[g] = std::min(spent > 0 ? budget / spent : 1, lone_group() ? 1e12 : 1);
      if (warm && g + 1 < groups_) replace(g);
    }
    saved_scale_ = scale_;
    fit_budgets();
    Iteration result = sweep_.finish(scale_);
    if (result.outcome == Outcome::kUnusable) {
      scale_ = saved_scale_;
      return abandon(result.outcome);
    }
    if (!warm) power_prices_.open(cold_price_);
    add_up();
    const double bid_move = warm ? rebid() : 0;
    const PriceTotals totals = price_totals();
    result.imbalance = std::max(reprice_power(totals), bid_move);
    if (warm && has_one_serving_set() && result.outcome == Outcome::kComplete) {
      const double waste = wasted_on_uneven_loads(totals);
      if (is_scheduled_ && waste < kLittleWaste * result.objective)
        result.outcome = Outcome::kFinal;
      const double last_gain = first ? 0 : result.objective - objective_;
      const double expected_gain = std::max(kWonOfWaste * waste, kWonAgain * last_gain);
      result.is_enough = !is_crowded() && expected_gain < kUnnoticed * result.objective;
    }
    objective_ = result.objective;
    if (!(objective_ > 0)) warm_ = false;
    sweep_.end();
    return result;
  }

  Iteration abandon(Outcome outcome) noexcept {
    sweep_.abandon();
    level_ = saved_level_;
    add_up();
    return {outcome};
  }

  bool alone() const noexcept { return power_prices_.alone(); }
  bool lone_group() const noexcept { return groups_ == 1 && alone(); }

  /// Sums what users receive from all groups.
  void add_up() noexcept {
    if (!lone_group()) {
      std::fill(signal_.begin(), signal_.end(), 0.0);
      std::fill(disturbance_.begin(), disturbance_.end(), 1.0);
      if (!alone()) add(sweep_.outside(), 1);
      for (Index g = 0; g < groups_; ++g) add(sweep_.delivered()[g], level_[g]);
      return;
    }
    const Delivered all = sweep_.delivered()[0];
    const double level = level_[0];
    for (Index i = 0; i < cells_; ++i) signal_[i] = level * all.signal[i];
    for (Index i = 0; i < cells_; ++i) disturbance_[i] = 1 + level * all.interference[i];
  }

  void add(Delivered part, double level) noexcept {
    for (Index i = 0; i < cells_; ++i) {
      signal_[i] = std::max(0.0, signal_[i] + level * part.signal[i]);
      disturbance_[i] = std::max(1.0, disturbance_[i] + level * part.interference[i]);
    }
  }

  void replace(Index group) noexcept {
    add(sweep_.previous()[group], -saved_level_[group]);
    add(sweep_.delivered()[group], level_[group]);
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

  PriceTotals price_totals() const noexcept {
    using V = Vector<double, kWideBytes == 16 ? 2 : 4>;  // a pack has a multiple of that
    const double* weights = sweep_.cell_weights().data();
    V sum{}, linear{};
    for (Index pack = 0, width = layout_.pack_cells(); pack < cells_; pack += width)
      for (Index i = 0; i < width; i += kLanes<V>) {
        const V signal = load<V>(&signal_[pack + i]),
                disturbance = load<V>(&disturbance_[pack + i]);
        // The interference price w S / (I (I + S)), and the same times I / (I + S).
        const V common = 1 / (disturbance * (disturbance + signal));
        const V price = load<V>(weights + i) * signal * common;
        sum += price;
        linear += price * (disturbance * disturbance * common);
      }
    const double total = sum_lanes(sum);
    return {total, total > 0 ? sum_lanes(linear) / total : 0};
  }

  bool has_one_serving_set() const noexcept {
    return lone_group() && sweep_.groups()[0].sets.size() == 1;
  }

  /// With few antennas to spare, who is served is a local optimum that takes iterations to leave.
  bool is_crowded() const noexcept {
    const auto served = layers_ - std::ranges::count(sweep_.weights(), 0.0);
    return kAntennasPerLayer * served > sweep_.groups()[0].sets[0].antennas;
  }

  /// What it costs the objective to meet the tightest budget, and not only their priced sum. The
  /// sum of the interference prices is what the objective gains from more power.
  double wasted_on_uneven_loads(PriceTotals totals) const noexcept {
    return totals.sum * std::log2(level_[0] / scale_[0]) / static_cast<double>(layout_.subbands);
  }

  /// With a forecast or several tones, users may get less than is expected. So the rates count all
  /// that is priced, and a margin for how rough that is. A bid that is too low costs far more than
  /// one that is too high.
  std::span<const double> rates_to_cap(double margin) noexcept {
    if (!sweep_.error()) return sweep_.stream_rates();
    constexpr double kLargestProduct = 1e150;
    for (Index k = 0; k < layers_; ++k) {
      double bits = 0, product = 1;
      for (Index f = 0; f < layout_.subbands; ++f) {
        product *= 1 + signal_[layout_.cell(f, k)] / disturbance_[layout_.cell(f, k)];
        if (product > kLargestProduct) bits += std::log2(std::exchange(product, 1));
      }
      cautious_rates_[k] =
          (bits + std::log2(product)) / static_cast<double>(layout_.subbands) - margin;
    }
    return cautious_rates_;
  }

  /// From 1 if every group is in phase and has an antenna for each layer, down to 0.
  double reliance_on_nulls() const noexcept {
    double sum = 0, transmitters = 0;
    for (const Group& group : sweep_.groups()) {
      double own = 0;
      Index antennas = 0;
      for (const Index b : group.transmitters) {
        own += sweep_.phase_errors().nulling(b);
        antennas += network_.antennas(b);
        ++transmitters;
      }
      if (antennas >= layers_) sum += own;
    }
    return sum / std::max(transmitters, 1.0);
  }

  double rebid() noexcept {
    if (!rate_cap_.applies()) return 0;
    const double nulls = sweep_.error() ? reliance_on_nulls() : 0;
    const double margin = std::lerp(kWithoutNulls.margin, kWithNulls.margin, nulls);
    const double least = std::lerp(kWithoutNulls.least_bid, kWithNulls.least_bid, nulls);
    const double move =
        rate_cap_.adjust(rates_to_cap(margin), sweep_.weights(), sweep_.renewed_share(),
                         sweep_.error() ? least : kLeastBid);
    sweep_.set_bids(rate_cap_.bids());
    return move;
  }

  /// Moves the power prices towards meeting every budget, and returns how far off they were.
  double reprice_power(PriceTotals totals) noexcept {
    const double imbalance = power_prices_.adjust(sweep_.load(), lone_group() ? level_[0] : 1,
                                                  sweep_.renewed_share(), totals.linearity);
    warm_ = power_prices_.scale_to(totals.sum);
    return warm_ ? imbalance : 0;
  }

  void open(bool first) noexcept {
    if (first) sweep_.aim_receivers();
    cold_start_.guess(signal_);
    std::fill(disturbance_.begin(), disturbance_.end(), 1.0);
    if (sweep_.error()) cold_start_.add_error(disturbance_);
    double transmitters = 0;
    for (const Group& group : sweep_.groups())
      transmitters += static_cast<double>(group.transmitters.size());
    const double price = std::max(price_totals().sum / std::max(transmitters, 1.0), 1e-150);
    std::fill(cold_price_.begin(), cold_price_.end(), price);
  }

  /// Whether some user who counts has an SINR below this on more than that share of the subbands.
  bool anyone_below(double sinr, double share) const noexcept {
    for (Index k = 0; k < layers_; ++k) {
      double below = 0;
      for (Index f = 0; f < layout_.subbands; ++f)
        below += signal_[layout_.cell(f, k)] < sinr * disturbance_[layout_.cell(f, k)];
      if (sweep_.weights()[k] > 0 && below > share * static_cast<double>(layout_.subbands))
        return true;
    }
    return false;
  }

  Sweep sweep_;
  const Problem network_;
  const CellLayout layout_;
  ColdStart cold_start_;
  const Index layers_, groups_, cells_;
  std::vector<double> signal_, disturbance_;                       // per cell
  std::vector<double> level_, saved_level_, scale_, saved_scale_;  // per group
  PowerPrices power_prices_;
  RateCap rate_cap_;
  std::vector<double> cautious_rates_;  // per layer
  ChangeDetector changes_;
  std::vector<double> cold_price_;  // per transmitter
  bool warm_ = false, starts_afresh_ = false, is_scheduled_ = false;
  double objective_ = 0;
  std::uint32_t converged_slots_ = 0;
  struct {
    Deliveries deliveries;
    std::vector<double> level, power_price;
    double best = 0;
  } incumbent_;  // while another start is explored
  struct Guess {
    Layer layer;
    double signal, interference;
  };
  std::vector<Guess> guesses_;  // scratch, for the newcomers of a slot
};

}  // namespace

std::unique_ptr<Method> make_pricing(const Problem& problem, const Options& options) {
  return std::make_unique<Pricing>(problem, options);
}

}  // namespace cobeam
