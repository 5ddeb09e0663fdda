// RZF's directions, with their powers water-filled under each transmitter's budget.
#include <numeric>

#include "beamforming/methods/methods.hpp"
#include "beamforming/methods/power_allocation.hpp"
#include "beamforming/received_amplitudes.hpp"
#include "beamforming/receivers.hpp"
#include "model/sinr_evaluator.hpp"

namespace cobeam {
namespace {

constexpr int kStepsPerIteration = 40;
// Until the water-filling has been timed, it is taken to cost this many times RZF.
constexpr double kRzfMultiple = 5;

class RzfPower final : public Method {
 public:
  RzfPower(const Problem& network, const Options& options)
      : network_(network),
        problem_(with_a_user_per_stream(network)),
        rzf_(make_linear(Linear::kRzf, network, options)),
        receivers_(network.rx == 1 ? nullptr : std::make_unique<Receivers>(network_, 1, 1)),
        amplitudes_(problem_),
        evaluator_(network_),
        allocation_(problem_.subbands, problem_.users, problem_.transmitters(), options.headroom()),
        beams_(problem_.subbands * problem_.precoder_entries()),
        one_subband_(problem_.precoder_entries()),
        power_(problem_.subbands * problem_.users),
        sinr_(network.subbands * network.users),
        rates_(network.users),
        answer_(network) {}

  void restart(std::span<const int>) noexcept override {
    rzf_->restart({});
    refined_ = false;
  }

  Iteration iterate(const Slot& slot, bool first, const Deadline& deadline) noexcept override {
    if (first) {
      const Iteration result = rzf_->iterate(slot, true, deadline);
      if (result.outcome == Outcome::kUnusable) return result;
      refined_ = false;
      const double cost =
          first_cost_.typical() > 0 ? first_cost_.cautious() : kRzfMultiple * rzf_->next_cost();
      if (result.outcome == Outcome::kCut || !deadline.allows(cost + write_cost_.cautious())) {
        first_cost_.doubt();
        write_cost_.doubt();
        return {Outcome::kCut, result.objective};
      }
    }
    clock_ = deadline.clock;
    const Nanoseconds started = clock_.now();
    if (first) measure_beams(slot);
    const Nanoseconds measured = clock_.now();
    double gap = 0;
    for (int step = 0; step < kStepsPerIteration; ++step) gap = allocation_.step();
    const double objective = keep_if_best(slot, first);
    const Nanoseconds finished = clock_.now();
    if (first) first_cost_.record(static_cast<double>(finished - started));
    steps_cost_.record(static_cast<double>(finished - measured));
    refined_ = true;
    return {Outcome::kComplete, objective, gap};
  }

  double next_cost() noexcept override { return steps_cost_.cautious() + write_cost_.cautious(); }
  void note_refusal() noexcept override { write_cost_.doubt(); }
  const Answer& answer() const noexcept override { return refined_ ? answer_ : rzf_->answer(); }

  void silence(std::span<const double> weights) noexcept override {
    rzf_->silence(weights);
    for (Index i = 0; i < std::ssize(power_); ++i)
      if (weights[i / network_.streams % network_.users] == 0) power_[i] = 0;
    for (Index k = 0; k < network_.users; ++k)
      if (weights[k] == 0) answer_.rates[k] = 0;
    add_up_power();
  }

  void write(Precoder out) noexcept override {
    if (!refined_) return rzf_->write(out);
    const Nanoseconds started = clock_.now();
    for (Index f = 0; f < problem_.subbands; ++f)
      write_subband(f, power_, out.from(f * problem_.precoder_entries()));
    write_cost_.record(static_cast<double>(clock_.now() - started));
  }

 private:
  /// Tells the allocation what RZF's beams deliver, and what they take from each budget.
  void measure_beams(const Slot& slot) noexcept {
    const Index streams = problem_.users, entries = problem_.precoder_entries();
    const AntennaRun all{0, problem_.antennas()};
    rzf_->write({beams_.data(), true});
    allocation_.clear();
    for (Index i = 0; i < streams; ++i) allocation_.weights[i] = slot.weights[i / network_.streams];
    for (Index f = 0; f < problem_.subbands; ++f) {
      Channel h = slot.h.from(f * network_.channel_entries());
      if (receivers_) {
        receivers_->aim(slot, h, f);
        h = receivers_->filter(0, h, f, 1, {&all, 1});
      }
      const Complex* beams = &beams_[f * entries];
      amplitudes_.for_each_group<double>(h, {beams, true}, {}, [&](Rows<Complex> y) {
        for (Index k = 0; k < streams; ++k)
          for (Index i = 0; i < streams && !slot.leaves_out(k / network_.streams); ++i)
            allocation_.gains(f, k)[i] += squared(y.data[k * y.stride + i]) / problem_.noise[k];
      });
      for (Index b = 0; b < problem_.transmitters(); ++b) {
        const double unit = problem_.budget[b] > 0 ? 1 / problem_.budget[b] : 0;
        for (Index m = problem_.first_antenna[b]; m < problem_.first_antenna[b + 1]; ++m)
          for (Index i = 0; i < streams; ++i)
            allocation_.loads(f, b)[i] += unit * squared(beams[m * streams + i]);
      }
    }
    allocation_.start();
  }

  void write_subband(Index f, std::span<const double> power, Precoder to) const noexcept {
    const Index streams = problem_.users;
    const Complex* beams = &beams_[f * problem_.precoder_entries()];
    to.reals([&]<class T>(T* reals) {
      auto* out = reinterpret_cast<std::complex<T>*>(reals);
      for (Index i = 0; i < streams; ++i) {
        const double amplitude = std::sqrt(power[f * streams + i]);
        for (Index at = i; at < problem_.precoder_entries(); at += streams)
          out[at] = std::complex<T>(beams[at] * amplitude);
      }
    });
  }

  /// Scores the allocation's best powers, with joint decoding where users have several antennas.
  double keep_if_best(const Slot& slot, bool first) noexcept {
    const Index users = network_.users;
    for (Index f = 0; f < network_.subbands; ++f) {
      if (receivers_) write_subband(f, allocation_.best_power(), {one_subband_.data(), true});
      for (Index k = 0, cell = f * users; k < users; ++k, ++cell)
        sinr_[cell] =
            !receivers_ ? allocation_.best_sinr()[cell]
            : slot.leaves_out(k)
                ? 0
                : evaluator_.evaluate(slot.h, f, k, one_subband_.data()).joint_sinr(network_.rx);
    }
    for (Index k = 0; k < users; ++k)
      rates_[k] = mean_rate(network_.subbands, [&](Index f) { return sinr_[f * users + k]; });
    const double objective =
        std::inner_product(rates_.begin(), rates_.end(), slot.weights.begin(), 0.0);
    if (first || objective > answer_.objective) {
      answer_.objective = objective;
      answer_.rates = rates_;
      std::ranges::copy(allocation_.best_power(), power_.begin());
      add_up_power();
    }
    return objective;
  }

  void add_up_power() noexcept {
    allocation_.add_up_loads(power_, answer_.power);
    for (Index b = 0; b < problem_.transmitters(); ++b) answer_.power[b] *= problem_.budget[b];
  }

  const Problem network_, problem_;  // the second has a user for each stream
  const std::unique_ptr<Method> rzf_;
  const std::unique_ptr<Receivers> receivers_;
  ReceivedAmplitudes amplitudes_;
  SinrEvaluator evaluator_;
  PowerAllocation allocation_;
  std::vector<Complex> beams_, one_subband_;
  std::vector<double> power_;  // of the answer's beams, over RZF's
  std::vector<double> sinr_, rates_;
  Answer answer_;
  bool refined_ = false;
  Clock clock_;
  Cost first_cost_, steps_cost_, write_cost_;
};

}  // namespace

std::unique_ptr<Method> make_rzf_power(const Problem& problem, const Options& options) {
  return std::make_unique<RzfPower>(problem, options);
}

}  // namespace cobeam
