// Learns each user's channel from its soundings, and forecasts it (docs/tracking.md).
#pragma once

#include <memory>

#include "tracking/alias_resolver.hpp"
#include "tracking/forecast.hpp"
#include "tracking/phase_ramp.hpp"

namespace cobeam {

/// Users share no state. After construction, no member but `make_forecast` allocates.
class ChannelTracker final : public Forecaster {
 public:
  /// `noise` has the variance of a sounded coefficient for each user, or is empty to estimate it.
  ChannelTracker(const Problem& problem, const std::vector<double>& noise);
  ChannelTracker(const ChannelTracker&) = delete;

  /// A user's sounding is of no use, and changes nothing, if it is not finite, all zero, or no
  /// newer than what is known of those subbands.
  bool observe_column(const Sounding& sounding, Index column) noexcept;
  Index observe(const Sounding& sounding) override;
  void forget(User user) override;
  std::optional<double> age(User user, std::int64_t slot) const noexcept override;
  std::unique_ptr<Forecast> make_forecast(Index columns, std::span<const Index> sketched) override;

  double noise(Index user) const noexcept { return users_[user].model.noise(); }

 private:
  friend class FilterForecast;

  /// Neighbouring subbands that have always been sounded together, and so share a phase reference.
  struct Part {
    Index end;
    Window window;
  };

  struct Track {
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
  bool is_surprising(const Track& user) const noexcept;
  void start_afresh(Track& user) noexcept;
  bool add_to_part(Band band, std::int64_t slot) noexcept;
  void fetch_user(std::int64_t slot, Index k) const noexcept;
  void forecast_user(std::int64_t slot, Index k, double gain, Index column,
                     FilterForecast& out) noexcept;
  void learn(Index k) noexcept;
  void make_filter(Band band, const float* taps, std::int32_t* filter) const noexcept;

  SoundingStore store_;
  AliasResolver aliases_;
  std::vector<std::vector<Index>> groups_;  // their transmitters
  std::vector<Track> users_;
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
