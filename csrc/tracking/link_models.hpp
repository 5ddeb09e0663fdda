// One user's latest soundings, and a Doppler spectrum for each whole link. That is all there is to
// a narrow carrier. On a wide one, it serves the delays that have no spectrum of their own.
#pragma once

#include "tracking/workspace.hpp"

namespace cobeam::tracking {

class LinkModels {
 public:
  explicit LinkModels(const Geometry& geometry);

  /// Expects links of this power to change slowly. A negative `noise` is to be estimated.
  void start(const float* power, float noise) noexcept;
  float noise() const noexcept { return noise_; }
  const float* power() const noexcept { return power_[0]; }
  /// That of N links, from a multiple of N on.
  Spectrum& spectrum(Index link) const noexcept { return lanes_[link / N].spectrum; }

  /// Per link of a part: bit `age` is set where the link was not heard in that sounding.
  std::int32_t* missing(const Part& part) const noexcept {
    return &missing_[part.first * geometry_.padded_links];
  }
  /// Stores `work.sounded` as the part's newest sounding, and counts its covariance with the
  /// others.
  void keep(const Part& part, Workspace& work) noexcept;
  /// Writes that sounding, as the workspace has one.
  void newest(const Part& part, Z* out) const noexcept;
  /// Fits the spectra of the links that this part has just heard.
  void fit(const Part& part, std::int64_t period, Workspace& work) noexcept;

  /// Sets the workspace's `taps`, `error` and `gain`.
  void design(const Part& part, const Horizons& horizons, Workspace& work) const noexcept;
  /// out[anchor * stride + tone] = the `taps`, times their `shrinkage`, on one column's soundings.
  void filter(const Part& part, Index column, int anchors, const Workspace& work, Z* out,
              Index stride) const noexcept;

 private:
  struct Lanes {
    Spectrum spectrum;
    Covariance covariance;  // a running mean over windows that are spaced like `averaged_`
  };

  W* soundings(Index column, Index tone) const noexcept {
    return &words_[(column * geometry_.tones + tone) * kTaps];
  }
  Index measure(const Part& part, int size, Workspace& work) noexcept;
  template <int Anchors>
  void filter_at(const Part& part, Index column, int first, const Workspace& work, Z* out,
                 Index stride) const noexcept;

  const Geometry& geometry_;
  Buffer<W> words_;  // (columns, tones, kTaps)
  Buffer<std::int32_t> missing_;
  Buffer<Lanes> lanes_;
  LinkRows power_;
  bool estimates_noise_ = true;
  float noise_ = 0;
  History averaged_;
  double samples_ = 0;  // behind the covariance of a mean link
  Index turn_ = 0;
};

}  // namespace cobeam::tracking
