// What the users receive from a precoder, one tone at a time, in double precision.
#pragma once

#include "kernels/rates.hpp"
#include "model/phase_errors.hpp"

namespace cobeam {

class SinrEvaluator {
 public:
  /// `problem` must outlive it.
  explicit SinrEvaluator(const Problem& problem);

  /// Finds a user's modes on a tone under its (antennas, users, streams) beams, with noise as 1.
  const Modes& evaluate(Channel h, Index tone, Index user, const Complex* beams) noexcept;
  /// The (rx, rx) covariance of one of that user's streams.
  const Complex* stream(Index s) const noexcept { return &streams_[s * problem_.rx * problem_.rx]; }

 private:
  const Problem& problem_;
  const PhaseErrors errors_;
  const std::vector<std::vector<Index>> members_;  // of each group
  std::vector<std::vector<AntennaRun>> groups_;
  std::vector<Complex> received_, in_phase_, streams_, signal_, interference_;
  Modes modes_;
};

}  // namespace cobeam
