#include "beamforming/change_detector.hpp"

#include "kernels/interleaved.hpp"

namespace cobeam {
namespace {

// Weights have changed once the ratio between two users' has moved by this factor.
constexpr double kWeightChange = 2;
// A forecast also shrinks with its age and grows with each sounding, by up to about this factor.
constexpr double kForecastSwing = 16;
constexpr int kSettlingSlots = 3;
// Gains come from the first subbands: as many as hold this many entries, and at least one.
constexpr Index kSampledEntries = 512;

}  // namespace

ChangeDetector::ChangeDetector(const Problem& problem, double gain_change)
    : users_(problem.users),
      row_reals_(2 * problem.rx * problem.antennas()),
      sampled_subbands_(
          std::clamp<Index>(kSampledEntries / problem.channel_entries(), 1, problem.subbands)),
      sampled_tones_(sampled_subbands_ * problem.tones),
      reader_(problem, sampled_subbands_),
      gain_change_(gain_change),
      gains_(users_),
      weight_watch_{gains_},
      gain_watch_{gains_} {}

bool ChangeDetector::Watch::has_settled(std::span<const double> values, bool changed) noexcept {
  if (changed) {
    std::copy(values.begin(), values.end(), noted.begin());
    quiet_slots = 0;
    return false;
  }
  if (quiet_slots < 0 || ++quiet_slots < kSettlingSlots) return false;
  quiet_slots = -1;
  return true;
}

void ChangeDetector::measure_gains(const Slot& slot) noexcept {
  reader_.read(slot, 0, sampled_subbands_).reals([&](const auto* reals) {
    for (Index k = 0; k < users_; ++k)
      gains_[k] = sum_of_squares(reals + k * row_reals_, row_reals_,
                                 slot.weights[k] > 0 ? sampled_tones_ : 0, users_ * row_reals_);
  });
}

bool ChangeDetector::gains_have_changed(double factor) const noexcept {
  for (Index k = 0; k < users_; ++k) {
    const double before = gain_watch_.noted[k];
    if (gains_[k] > factor * before || factor * gains_[k] < before) return true;
  }
  return false;
}

bool ChangeDetector::weights_have_changed(std::span<const double> weights) const noexcept {
  double least = kInfinity, most = 0;
  for (Index k = 0; k < users_; ++k) {
    const double before = weight_watch_.noted[k];
    if ((weights[k] == 0) != (before == 0)) return true;
    if (before == 0) continue;
    least = std::min(least, weights[k] / before);
    most = std::max(most, weights[k] / before);
  }
  return most > kWeightChange * least;
}

bool ChangeDetector::has_settled(const Slot& slot) noexcept {
  measure_gains(slot);
  if (!std::exchange(started_, true)) {
    std::copy(slot.weights.begin(), slot.weights.end(), weight_watch_.noted.begin());
    gain_watch_.noted = gains_;
    weight_watch_.quiet_slots = gain_watch_.quiet_slots = -1;
  }
  // Each is watched on its own, so that ceaseless fading does not hide a change of weights.
  const bool weights = weight_watch_.has_settled(slot.weights, weights_have_changed(slot.weights));
  const double factor = gain_change_ * (slot.error ? kForecastSwing : 1);
  return gain_watch_.has_settled(gains_, gains_have_changed(factor)) || weights;
}

}  // namespace cobeam
