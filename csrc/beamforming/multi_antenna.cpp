// Behind a fixed receive filter, each stream is a user of one antenna. So a method for such users
// takes turns with the filters, and the result is scored with joint decoding of a user's streams.
#include <numeric>

#include "beamforming/methods.hpp"
#include "model/sinr_evaluator.hpp"
#include "slot/method.hpp"

namespace cobeam {
namespace {

Problem with_a_user_per_stream(const Problem& problem) {
  Problem result = problem;
  result.users *= problem.streams;
  result.rx = result.streams = 1;
  result.noise.clear();
  result.serving.clear();
  for (Index i = 0; i < result.users; ++i) {
    const auto row = problem.serving.begin() + i / problem.streams * problem.transmitters();
    result.noise.push_back(problem.noise[i / problem.streams]);
    result.serving.insert(result.serving.end(), row, row + problem.transmitters());
  }
  return result;
}

class MultiAntenna final : public Method {
 public:
  MultiAntenna(const Problem& problem, bool adapt, std::unique_ptr<Method> inner)
      : problem_(problem),
        adapt_(adapt),
        inner_(std::move(inner)),
        evaluator_(problem_),
        rx_(problem.rx),
        streams_(problem.streams),
        filters_(problem.subbands * problem.users * streams_ * rx_),
        channel_(problem.subbands * problem.precoder_entries()),
        candidate_(channel_.size()),
        best_(channel_.size()),
        gram_(rx_ * rx_),
        vectors_(rx_ * rx_),
        weights_(problem.users * streams_),
        sinr_(problem.subbands * problem.users),
        rates_(problem.users),
        answer_(problem) {}

  void restart(std::span<const int> starts) noexcept override {
    inner_->restart(starts);
    warm_ = false;
    std::fill(best_.begin(), best_.end(), Complex{});
    for (auto* values : {&answer_.rates, &answer_.scored_rates, &answer_.power})
      std::fill(values->begin(), values->end(), 0.0);
    answer_.objective = 0;
  }

  void appraise(std::span<const double>, double* values) const noexcept override {
    inner_->appraise(weights_, values);
  }

  Iteration iterate(const Slot& slot, bool first, const Deadline& deadline) noexcept override {
    if (first && !problem_.is_finite(slot.h)) return {Outcome::kUnusable};
    const Nanoseconds started = deadline.clock.now();
    if (!warm_) aim_filters(slot.h);
    apply_filters(slot.h);
    for (Index i = 0; i < std::ssize(weights_); ++i) weights_[i] = slot.weights[i / streams_];
    filter_cost_.record(static_cast<double>(deadline.clock.now() - started));

    Deadline sooner = deadline;
    if (sooner.limit != kNever) sooner.limit -= static_cast<Nanoseconds>(score_cost_.cautious());
    const Precoder out{candidate_.data(), true};
    const Iteration result =
        inner_->iterate({{channel_.data(), true}, out, weights_, slot.profile}, first, sooner);
    if (result.outcome == Outcome::kUnusable || (result.outcome == Outcome::kCut && !first))
      return result;

    const Nanoseconds formed = deadline.clock.now();
    inner_->write(out);
    const double objective = score_and_adapt(slot);
    warm_ = adapt_ && objective > 0;
    if (first || objective > answer_.objective) {
      best_.swap(candidate_);
      answer_.objective = objective;
      answer_.rates = answer_.scored_rates = rates_;
      answer_.power = inner_->answer().power;
      answer_.stale_subbands = inner_->answer().stale_subbands;
    }
    score_cost_.record(static_cast<double>(deadline.clock.now() - formed));
    return result;
  }

  bool explore() noexcept override { return inner_->explore(); }
  void settle() noexcept override { inner_->settle(); }

  double next_cost() noexcept override {
    return filter_cost_.cautious() + inner_->next_cost() + score_cost_.cautious();
  }

  const Answer& answer() const noexcept override { return answer_; }

  void write(Precoder out) noexcept override {
    out.reals([&]<class T>(T* reals) {
      std::copy(best_.begin(), best_.end(), reinterpret_cast<std::complex<T>*>(reals));
    });
  }

 private:
  /// Points each user's filters along the strongest directions of its serving channel.
  void aim_filters(Channel h) noexcept {
    for (Index cell = 0; cell < problem_.subbands * problem_.users; ++cell) {
      const Index k = cell % problem_.users, antennas = problem_.antennas();
      std::fill(gram_.begin(), gram_.end(), Complex{});
      h.reals([&](const auto* reals) {
        const auto* rows = as_complex(reals) + cell * rx_ * antennas;
        for (Index b = 0; b < problem_.transmitters(); ++b) {
          if (!problem_.serves(b, k)) continue;
          const double share = problem_.budget[b] / problem_.noise[k];
          for (Index m = problem_.first_antenna[b]; m < problem_.first_antenna[b + 1]; ++m)
            for (Index r = 0; r < rx_; ++r)
              for (Index c = 0; c < rx_; ++c)
                gram_[r * rx_ + c] += share * times(rows[r * antennas + m],
                                                    std::conj(Complex(rows[c * antennas + m])));
        }
      });
      diagonalise(gram_.data(), vectors_.data(), rx_);
      for (Index s = 0; s < streams_; ++s) {
        Index top = 0;
        for (Index r = 1; r < rx_; ++r)
          if (gram_[r * rx_ + r].real() > gram_[top * rx_ + top].real()) top = r;
        gram_[top * rx_ + top] = -std::numeric_limits<double>::infinity();
        adjoint(&vectors_[top * rx_], rx_, 1, &filters_[(cell * streams_ + s) * rx_]);
      }
    }
  }

  void apply_filters(Channel h) noexcept {
    const Index antennas = problem_.antennas();
    std::fill(channel_.begin(), channel_.end(), Complex{});
    h.reals([&](const auto* reals) {
      for (Index row = 0; row < problem_.subbands * problem_.users * streams_; ++row)
        for (Index r = 0; r < rx_; ++r)
          add_scaled(&channel_[row * antennas], filters_[row * rx_ + r],
                     as_complex(reals) + (row / streams_ * rx_ + r) * antennas, antennas);
    });
  }

  /// Scores the candidate and adapts the filters to it.
  double score_and_adapt(const Slot& slot) noexcept {
    const Index users = problem_.users;
    for (Index f = 0; f < problem_.subbands; ++f)
      for (Index k = 0; k < users; ++k) {
        const Modes& modes =
            evaluator_.evaluate(slot.h, f, k, &candidate_[f * problem_.precoder_entries()]);
        sinr_[f * users + k] = modes.joint_sinr(rx_);
        for (Index s = 0; adapt_ && s < streams_; ++s)
          improve(&filters_[((f * users + k) * streams_ + s) * rx_], evaluator_.stream(s), modes);
      }
    for (Index k = 0; k < users; ++k)
      rates_[k] = mean_rate(problem_.subbands, [&](Index f) { return sinr_[f * users + k]; });
    return std::inner_product(rates_.begin(), rates_.end(), slot.weights.begin(), 0.0);
  }

  /// filter <- filter * stream * (all that is received)^-1, at unit norm. That is the MMSE filter
  /// if one sync group sends the stream, and a step towards the best one otherwise. The filter of
  /// a silent stream only turns away from what is received.
  void improve(Complex* filter, const Complex* stream, const Modes& modes) noexcept {
    Complex *heard = gram_.data(), *next = vectors_.data();
    multiply(filter, stream, 1, rx_, rx_, heard);
    if (!(squared_norm({heard, heard + rx_}) > 1e-200)) std::copy_n(filter, rx_, heard);
    std::fill_n(next, rx_, Complex{});
    for (Index r = 0; r < rx_; ++r) {
      const Complex* mode = &modes.filters[r * rx_];
      add_scaled(next, inner_product(heard, mode, rx_) / (1 + modes.sinr[r]), mode, rx_);
    }
    const double norm = std::sqrt(squared_norm({next, next + rx_}));
    if (norm > 0 && std::isfinite(norm))
      for (Index r = 0; r < rx_; ++r) filter[r] = next[r] / norm;
  }

  const Problem problem_;
  const bool adapt_;
  const std::unique_ptr<Method> inner_;
  SinrEvaluator evaluator_;
  const Index rx_, streams_;
  std::vector<Complex> filters_;  // (subbands, users, streams, rx)
  std::vector<Complex> channel_;  // behind the filters
  std::vector<Complex> candidate_, best_, gram_, vectors_;
  std::vector<double> weights_, sinr_, rates_;
  Answer answer_;
  bool warm_ = false;
  Cost filter_cost_, score_cost_;
};

}  // namespace

std::unique_ptr<Method> make_multi_antenna(
    const Problem& problem, bool adapt,
    const std::function<std::unique_ptr<Method>(const Problem&)>& make) {
  return std::make_unique<MultiAntenna>(problem, adapt, make(with_a_user_per_stream(problem)));
}

}  // namespace cobeam
