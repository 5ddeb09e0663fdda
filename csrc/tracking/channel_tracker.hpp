// Learns each user's channel from its soundings, and forecasts it (docs/tracking.md).
#pragma once

#include <memory>

#include "tracking/alias_resolver.hpp"
#include "tracking/forecast.hpp"
#include "tracking/phase_ramp.hpp"

namespace cobeam {

/// What some users sounded in one slot, on the subbands from `first` to `end`.
struct Sounding {
  std::int64_t slot;
  Channel h;  // (subbands, tones, users, rx, antennas)
  std::span<const Index> users;
  Index first, end;
};

/// Users share no state. After construction, no member but `make_forecast` allocates.
class ChannelTracker {
 public:
  /// `noise` has the variance of a sounded coefficient for each user, or is empty to estimate it.
  ChannelTracker(const Problem& problem, const std::vector<double>& noise);
  ChannelTracker(const ChannelTracker&) = delete;

  const Problem& problem() const noexcept { return problem_; }

  /// Takes in the user of one column. False if its sounding is not finite, all zero, or no newer
  /// than what is known of those subbands; nothing has then changed.
  bool observe(const Sounding& sounding, Index column) noexcept;
  /// Makes a user one that was never heard.
  void forget(Index user) noexcept;

  /// Memory for `forecast`, which must not outlive the tracker.
  std::unique_ptr<Forecast> make_forecast(Index columns) const;
  /// With a column for each user.
  void forecast(std::int64_t slot, Forecast& out) noexcept { forecast(slot, everybody_, {}, out); }
  /// With a column for each of `users`, of whom any may be kNobody. A user's channel is multiplied
  /// by gains[user], unless that is empty.
  void forecast(std::int64_t slot, std::span<const Index> users, std::span<const double> gains,
                Forecast& out) noexcept;

  bool knows(Index user) const noexcept { return users_[user].is_known; }
  /// For a user who is known: the sounding periods from its latest sounding to that slot.
  double age(Index user, std::int64_t slot) const noexcept;

  double noise(Index user) const noexcept { return users_[user].model.noise(); }

 private:
  /// Neighbouring subbands that have always been sounded together, and so share a phase reference.
  struct Part {
    Index end;
    Window window;
  };

  struct User {
    DopplerModel model;
    std::vector<Part> parts;   // at the first subband of each
    std::vector<double> pull;  // per sync group: radians to add to the next phase jump
    bool is_known = false, has_period = false;
    std::int64_t latest_slot = 0;  // in which it was sounded, if it is known
    Index soundings = 0;           // since its model started
  };

  float* scales(Band band, int plane) const noexcept {
    return &scales_[((band.user * problem_.subbands + band.first) * kWindow + plane) *
                    store_.padded_links()];
  }
  void split_at(Index user, Index subband) noexcept;
  void align(Band band, std::int64_t slot, const SampledSubbands& sampled) noexcept;
  void measure_window(Band band, const SampledSubbands& sampled) noexcept;
  double missed_power() const noexcept;
  bool is_surprising(const User& user) const noexcept;
  void start_afresh(User& user) noexcept;
  bool add_to_part(Band band, std::int64_t slot) noexcept;
  void fetch_user(std::int64_t slot, Index number) const noexcept;
  void forecast_user(std::int64_t slot, Index number, double gain, Index column,
                     Forecast& out) noexcept;
  void learn(Index number) noexcept;
  void make_filter(Band band, const float* taps, std::int32_t* filter) const noexcept;

  const Problem problem_;
  SoundingStore store_;
  AliasResolver aliases_;
  std::vector<std::vector<Index>> groups_;  // their transmitters
  std::vector<User> users_;
  std::vector<Index> everybody_;
  Buffer<float> scales_;  // (users, first subband of a part, planes, links): what 1 stands for

  // Scratch for one part.
  Wiener expected_{};  // the forecast of the sounding in hand
  std::vector<double> covariance_;
  std::vector<float> factor_;  // per link
  Buffer<std::int32_t> filter_;
  std::vector<Complex> products_;
  std::vector<PhaseRamp> ramps_;
};

}  // namespace cobeam
