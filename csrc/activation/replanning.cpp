// The planning loop of station selection. It works on a copy of the channel, sets up and warms a
// method for each new plan, and destroys the old one, so that a slot only swaps two pointers.
#include <atomic>
#include <thread>

#include "activation/selection.hpp"
#include "beamforming/change_detector.hpp"
#include "beamforming/methods/methods.hpp"
#include "kernels/complex.hpp"
#include "runtime/denormals.hpp"

namespace cobeam {
namespace {

constexpr Index kCopiedPerSlot = 4096;  // channel entries, or one subband if that is more
constexpr Index kSampledSubbands = 8;   // on which stations are selected
constexpr double kDeepFade = 30;        // a change of gain that does not wait for the next plan
constexpr double kHysteresis = 0.01;    // share of the rate that makes a change worth while

struct Merit {
  double worth = 0, rate = 0;
  Index links = 0;
};

class Replanning final : public Method {
 public:
  Replanning(const Problem& problem, const Options& options, const Sparsity& sparsity,
             Index interval)
      : problem_(problem),
        options_(options),
        sparsity_(sparsity),
        interval_(interval),
        current_(make_pricing(problem, options)),
        changes_(problem, kDeepFade),
        channel_(problem.subbands * problem.channel_entries()),
        weights_(problem.users),
        planner_([this] { plan(); }) {}

  ~Replanning() override {
    state_ = kDismissed;
    state_.notify_all();
    planner_.join();
  }

  void restart(std::span<const int> starts) noexcept override { current_->restart(starts); }

  Iteration iterate(const Slot& slot, bool first, const Deadline& deadline) noexcept override {
    if (first) attend(slot, deadline.limit == kNever);
    const bool offered = first && state_ == kOffered;
    const Iteration result = (offered ? offered_ : current_)->iterate(slot, first, deadline);
    if (!first || result.outcome == Outcome::kUnusable) return result;
    plan_is_outdated_ |= changes_.has_settled(slot);
    if (!offered) return result;
    current_.swap(offered_);
    hand_back();
    return result;
  }

  bool explore() noexcept override { return current_->explore(); }
  void settle() noexcept override { current_->settle(); }
  double next_cost() noexcept override { return current_->next_cost(); }
  const Answer& answer() const noexcept override { return current_->answer(); }
  void silence(std::span<const double> weights) noexcept override { current_->silence(weights); }
  void write(Precoder out) noexcept override { current_->write(out); }

 private:
  /// The planner owns the shared members while it is busy, and the slot loop otherwise.
  enum State { kBusy, kWantsChannel, kOffered, kDismissed };

  void hand_back() noexcept {
    state_ = kBusy;
    state_.notify_all();
  }

  /// Gives the planner a part of the channel, if it is waiting for one.
  void attend(const Slot& slot, bool patient) noexcept {
    const Index length = problem_.channel_entries(), users = problem_.users;
    do {
      if (patient) state_.wait(kBusy);
      if (state_ != kWantsChannel) return;
      if (delay_ > 0 && std::exchange(plan_is_outdated_, false)) delay_ = 0;
      if (delay_-- > 0) return;
      const Index most = patient ? problem_.subbands : std::max<Index>(kCopiedPerSlot / length, 1);
      const Index count = std::min(most, problem_.subbands - copied_);
      if (!slot.is_finite(problem_, copied_, count)) return;
      slot.h.reals([&](const auto* reals) {
        std::copy_n(as_complex(reals) + copied_ * length, count * length,
                    channel_.begin() + copied_ * length);
      });
      for (Index cell = copied_ * users; cell < (copied_ + count) * users; ++cell)
        if (slot.leaves_out(cell % users))
          std::fill_n(channel_.begin() + cell * (length / users), length / users, Complex{});
      if ((copied_ += count) < problem_.subbands) return;
      std::copy(slot.weights.begin(), slot.weights.end(), weights_.begin());
      weight_unit_ = slot.weight_unit;
      hand_back();
    } while (patient);
  }

  /// Hands over to the slot loop and waits for it. False once dismissed.
  bool ask(State request) noexcept {
    State busy = kBusy;
    if (!state_.compare_exchange_strong(busy, request)) return false;
    state_.notify_all();
    state_.wait(request);
    return state_ != kDismissed;
  }

  bool fetch_channel(Index delay) noexcept {
    delay_ = delay;
    copied_ = 0;
    return ask(kWantsChannel);
  }

  void plan() noexcept {
    const FlushDenormals flush;
    for (Index delay = 0; fetch_channel(delay); delay = interval_ - 1) try {
        if (weight_unit_ > 0) replan();
      } catch (const std::exception&) {  // out of memory or threads: the present plan stays
      }
  }

  void replan() {
    const Sparsity sparsity = sparsity_.divided_by(weight_unit_);
    Problem next = problem_;
    next.serving = select(sparsity);
    if (next.serving == serving_) return;
    const Merit proposed = merit(next.serving, sparsity);
    if (!(proposed.rate > 0)) return;  // an outage says nothing about the stations
    if (!serving_.empty()) {
      const Merit present = merit(serving_, sparsity);
      const double margin = (proposed.links < present.links ? -1 : 1) * kHysteresis * present.rate;
      if (proposed.worth < present.worth + margin) return;
    }
    offered_ = make_pricing(next, options_);
    if (!fetch_channel(0)) return;
    converge(*offered_, snapshot(), dismissed_);
    serving_ = next.serving;
    if (ask(kOffered)) offered_.reset();
  }

  Slot snapshot() const noexcept { return {{channel_.data(), true}, {}, weights_}; }

  std::vector<std::uint8_t> select(const Sparsity& sparsity) const {
    Problem sample = problem_;
    sample.subbands = std::min(problem_.subbands, kSampledSubbands);
    for (double& budget : sample.budget)
      budget *= static_cast<double>(sample.subbands) / static_cast<double>(problem_.subbands);
    std::vector<Complex> h;
    for (Index i = 0, length = problem_.channel_entries(); i < sample.subbands; ++i) {
      const auto from = channel_.begin() + i * problem_.subbands / sample.subbands * length;
      h.insert(h.end(), from, from + length);
    }
    return select_stations(sample, {{h.data(), true}, {}, weights_}, sparsity, dismissed_);
  }

  Merit merit(const std::vector<std::uint8_t>& serving, const Sparsity& sparsity) const {
    Problem problem = problem_;
    problem.serving = serving;
    const double rate = converge(*make_pricing(problem, {}), snapshot(), dismissed_);
    Merit result{rate, rate, std::count(serving.begin(), serving.end(), 1)};
    for (const auto& group : problem.active_groups())
      result.worth -= sparsity.penalty * static_cast<double>(group.size());
    return result;
  }

  const Problem problem_;
  const Options options_;
  const Sparsity sparsity_;
  const Index interval_;
  std::unique_ptr<Method> current_;
  ChangeDetector changes_;
  bool plan_is_outdated_ = false;
  std::vector<std::uint8_t> serving_;  // the planner's latest plan; empty before its first

  // Shared.
  std::unique_ptr<Method> offered_;
  std::vector<Complex> channel_;
  std::vector<double> weights_;
  double weight_unit_ = 1;
  Index delay_ = 0, copied_ = 0;  // slots before the copy starts, and subbands in it so far
  std::atomic<State> state_{kBusy};

  const std::function<bool()> dismissed_ = [this] { return state_ == kDismissed; };
  std::thread planner_;
};

}  // namespace

std::unique_ptr<Method> make_replanning(const Problem& problem, const Options& options,
                                        const Sparsity& sparsity, Index interval) {
  return std::make_unique<Replanning>(problem, options, sparsity, interval);
}

}  // namespace cobeam
