// What every weighted-sum-rate method offers the driver.
#pragma once

#include <memory>
#include <optional>
#include <span>

#include "model/channel_source.hpp"
#include "model/indices.hpp"
#include "runtime/laps.hpp"

namespace cobeam {

struct Options {
  bool double_precision = false;  // otherwise single, wherever that is accurate enough
  int threads = 1;
  double max_rate = kInfinity;  // bit/s/Hz of one layer, beyond which its rate is worth nothing

  /// The share of a budget that rounding cannot push past the whole.
  double headroom() const noexcept { return double_precision ? 1 - 1e-13 : 1 - 2e-6; }
};

/// What a scheduler knows about the change from the last slot's users to this one's.
struct Handover {
  /// The SINR to expect on a layer that has just changed hands, and 0 on the others.
  IndexedBy<Layer, std::span<const double>> newcomer_sinr;
  /// Per transmitter: the factor by which its power should cost more, beside the others'.
  std::span<const double> price_factors;
};

/// One slot's data. It stays valid and unchanged until the precoder has been written.
struct Slot {
  Channel h;
  Precoder out;                     // may be written ahead of `write`; may be null
  std::span<const double> weights;  // the largest is 1, unless all are 0
  KernelTimes* profile = nullptr;
  double weight_unit = 1;  // the largest weight as the caller gave it
  /// Per user, or empty for none: its channel is not finite and its weight is 0.
  std::span<const std::uint8_t> left_out = {};
  /// Otherwise the rates of subbands that keep their beams are estimates, which saves time.
  bool wants_rates = true;
  // Only a method that `takes_forecasts` is given these three.
  const ChannelSource* source = nullptr;  // gives the channel in place of `h`
  const double* error = nullptr;        // (users, transmitters): the variance of each entry's error
  const double* phase_error = nullptr;  // per transmitter: radians rms, beyond the network's own
  std::optional<Handover> handover = {};

  bool leaves_out(Index user) const noexcept { return !left_out.empty() && left_out[user]; }
  /// Whether `count` subbands from `first` on are finite for all who are not left out.
  bool is_finite(const Problem& problem, Index first, Index count) const noexcept;
  bool is_finite(const Problem& problem) const noexcept {
    return is_finite(problem, 0, problem.subbands);
  }
};

enum class Outcome {
  kComplete,  // every subband was visited
  kFinal,     // ... and another iteration would give the same
  kCut,       // the deadline ended it
  kUnusable,  // the channel is not finite; nothing has changed
};

struct Iteration {
  Outcome outcome;
  double objective = 0;    // of this iterate, which need not be the best
  double imbalance = 0;    // a relative distance from the stationarity conditions
  bool is_enough = false;  // another iteration is not expected to raise the delivered rate
};

/// The best precoder so far, which is always feasible.
struct Answer {
  std::vector<double> rates;  // bit/s/Hz per user
  std::vector<double> power;  // watts per transmitter
  double objective = 0;
  Index stale_subbands = 0;  // that keep an earlier slot's beams

  explicit Answer(const Problem& problem) : rates(problem.users), power(problem.transmitters()) {}
};

/// After construction, no member allocates.
class Method {
 public:
  virtual ~Method() = default;

  /// Whether it reads a channel from a source, and allows for a forecast's error and for phase
  /// errors.
  virtual bool takes_forecasts() const noexcept { return false; }

  /// Forgets earlier slots. `starts` numbers a starting point for each subband, or is empty.
  virtual void restart(std::span<const int> starts) noexcept = 0;

  /// Offers a feasible precoder to start the next slot from.
  virtual void suggest(Channel /*precoder*/) noexcept {}

  /// For a method that runs on several servers: takes the sum of the others' shares, and writes its
  /// own. A share is (signal and interference, users, subbands), and then the sum of power prices.
  virtual void receive_share(const double* /*outside*/) noexcept {}
  virtual void own_share(double* /*own*/) noexcept {}

  /// Writes a value per subband by which to compare the last iterate with other starts'.
  virtual void appraise(double* /*values*/) const noexcept {}

  /// `first` marks a new slot, whose answer replaces the last slot's. It leaves time for `write`.
  virtual Iteration iterate(const Slot& slot, bool first, const Deadline& deadline) noexcept = 0;

  /// Called once a slot has converged. True if further iterations will try another starting point,
  /// in which case `settle` follows them.
  virtual bool explore() noexcept { return false; }
  virtual void settle() noexcept {}

  /// Nanoseconds that one more iteration on this slot should take, with the `write` after it.
  virtual double next_cost() noexcept = 0;
  /// Called when the deadline left no room for that.
  virtual void note_refusal() noexcept {}

  /// For a slot that no iteration could use: takes users of weight 0 out of the last answer.
  virtual void silence(std::span<const double> weights) noexcept = 0;

  virtual const Answer& answer() const noexcept = 0;
  virtual void write(Precoder out) noexcept = 0;
};

}  // namespace cobeam
