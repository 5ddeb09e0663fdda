#include "model/sinr_evaluator.hpp"

namespace cobeam {

SinrEvaluator::SinrEvaluator(const Problem& problem)
    : problem_(problem),
      errors_(problem),
      members_(problem.active_groups()),
      received_(problem.rx * problem.users * problem.streams),
      in_phase_(received_.size()),
      streams_(problem.streams * problem.rx * problem.rx),
      signal_(problem.rx * problem.rx),
      interference_(signal_.size()) {
  for (const auto& members : members_) groups_.push_back(runs_of(problem, members));
}

const Modes& SinrEvaluator::evaluate(Channel h, Index tone, Index user,
                                     const Complex* beams) noexcept {
  const Index rx = problem_.rx, columns = problem_.users * problem_.streams;
  const Index own = user * problem_.streams, others = own + problem_.streams;
  const double unit = 1 / problem_.noise[user];
  for (auto* sums : {&streams_, &signal_, &interference_})
    std::fill(sums->begin(), sums->end(), Complex{});
  const auto receive = [&](std::span<const AntennaRun> runs) {
    std::fill(received_.begin(), received_.end(), Complex{});
    h.reals([&](const auto* reals) {
      const auto* row =
          as_complex(reals) + (tone * problem_.users + user) * rx * problem_.antennas();
      for (Index r = 0; r < rx; ++r, row += problem_.antennas())
        for (const AntennaRun run : runs)
          add_row_product(row + run.first, beams + run.first * columns, run.count, columns, columns,
                          &received_[r * columns]);
    });
    return received_.data();
  };
  const auto add_power = [&](const Complex* amplitudes) {
    add_covariance(amplitudes, rx, columns, 0, own, unit, interference_.data());
    add_covariance(amplitudes, rx, columns, others, columns, unit, interference_.data());
    for (Index s = own; s < others; ++s)
      add_covariance(amplitudes, rx, columns, s, s + 1, unit, &streams_[(s - own) * rx * rx]);
  };
  for (std::size_t g = 0; g < groups_.size(); ++g) {
    if (!errors_.is_any_among(members_[g])) {
      add_power(receive(groups_[g]));
      continue;
    }
    std::fill(in_phase_.begin(), in_phase_.end(), Complex{});
    for (const Index b : members_[g]) {
      const AntennaRun run{problem_.first_antenna[b], problem_.antennas(b)};
      errors_.split(b, receive({&run, 1}), in_phase_.data(), std::ssize(in_phase_));
      add_power(received_.data());
    }
    add_power(in_phase_.data());
  }
  for (Index s = 0; s < problem_.streams; ++s) add_scaled(signal_.data(), 1, stream(s), rx * rx);
  modes_.find(signal_.data(), interference_.data(), rx);
  return modes_;
}

void sinr_of(const Problem& problem, Channel h, Channel precoder, Index count, double* sinr) {
  SinrEvaluator evaluator(problem);
  std::vector<Complex> beams(problem.precoder_entries());
  for (Index f = 0; f < count; ++f) {
    precoder.reals([&](const auto* x) {
      std::copy_n(as_complex(x) + f * std::ssize(beams), beams.size(), beams.begin());
    });
    for (Index tone = f * problem.tones; tone < (f + 1) * problem.tones; ++tone)
      for (Index user = 0; user < problem.users; ++user)
        *sinr++ = evaluator.evaluate(h, tone, user, beams.data()).joint_sinr(problem.rx);
  }
}

}  // namespace cobeam
