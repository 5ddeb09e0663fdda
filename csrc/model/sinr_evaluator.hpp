// What the users receive from a precoder, one tone at a time, in double precision.
#pragma once

#include "kernels/rates.hpp"
#include "model/problem.hpp"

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
  std::vector<std::vector<AntennaRun>> groups_;
  std::vector<Complex> received_, streams_, signal_, interference_;
  Modes modes_;
};

}  // namespace cobeam
