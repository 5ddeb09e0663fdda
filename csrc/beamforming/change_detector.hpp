// Notices when the users are no longer those for whom a warm start was found.
//
// Who is served and who stays silent is a local optimum, and a method that starts each slot from
// the last one stays in it after users have left, faded or come back, or their weights have jumped.
#pragma once

#include "beamforming/channel_reader.hpp"

namespace cobeam {

/// After construction, no member allocates.
class ChangeDetector {
 public:
  /// A user's channel gain counts as changed once it has moved by the factor `gain_change`.
  explicit ChangeDetector(const Problem& problem, double gain_change = 8);

  void restart() noexcept { started_ = false; }

  /// To be called once for each slot that could be served. True when there has been a change and a
  /// few slots without another, so that starting afresh is worth its while.
  bool has_settled(const Slot& slot) noexcept;

 private:
  /// Watches a number per user for changes against the values that it last noted.
  struct Watch {
    std::vector<double> noted;
    int quiet_slots = -1;  // since a change that has not been reported; -1 if there is none

    bool has_settled(std::span<const double> values, bool changed) noexcept;
  };

  void measure_gains(const Slot& slot) noexcept;
  bool gains_have_changed(double factor) const noexcept;
  bool weights_have_changed(std::span<const double> weights) const noexcept;

  const Index users_, row_reals_, sampled_subbands_, sampled_tones_;
  ChannelReader reader_;
  const double gain_change_;
  std::vector<double> gains_;
  Watch weight_watch_, gain_watch_;
  bool started_ = false;
};

}  // namespace cobeam
