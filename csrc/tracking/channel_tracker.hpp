// Learns each user's channel from its soundings, and forecasts it (docs/tracking.md).
#pragma once

#include <memory>

#include "engine/stages.hpp"

namespace cobeam {

/// What has become of the soundings that a tracker took in.
struct LearningCounts {
  std::int64_t learnt = 0;
  std::int64_t set_aside = 0;     // because they were not believed
  std::int64_t dropped = 0;       // because learning was too far behind
  std::int64_t fits_put_off = 0;  // likewise
};

/// Users share only the stations' clocks. One thread at a time may call it, but any may read its
/// forecasts. It allocates only in `make_forecast`, and if more than two of a user's snapshots are
/// being read.
class Tracker : public Forecaster {
 public:
  using Forecaster::Forecaster;

  /// A user's sounding is of no use, and changes nothing, if it is not finite, all zero, no newer
  /// than what is known of those subbands, or dropped.
  virtual bool observe_column(const Sounding& sounding, Index column) = 0;
  virtual double noise(User user) const noexcept = 0;
  /// Per transmitter, the radians rms of the latest forecast. Any thread may call it.
  virtual std::vector<double> phase_error() const = 0;
  virtual LearningCounts counts() const noexcept = 0;
  /// For a forked child, which has lost the learner. Its callers learn from then on.
  virtual void note_fork() = 0;
};

/// `noise` has the variance of a sounded coefficient for each user, or is empty to estimate it. In
/// `real_time`, a carrier that takes long to learn is learnt on another CPU core, if there is one.
std::unique_ptr<Tracker> make_tracker(const Problem& problem, const std::vector<double>& noise,
                                      bool real_time);

}  // namespace cobeam
