// Takes the stations' clocks out of one user's soundings, so that the user learns its channel
// alone, and tells the clocks what those soundings show of them (docs/clocks.md).
#pragma once

#include "tracking/link_models.hpp"

namespace cobeam::tracking {

/// Until the first calibration, no member changes a sounding or a forecast.
class LinkClocks {
 public:
  /// Both must outlive it.
  LinkClocks(const Geometry& geometry, SharedClocks& shared);

  void restart() noexcept { std::ranges::fill(links_, LinkPhase{}); }
  void split(const Part& whole, const Part& upper) noexcept {
    std::ranges::copy(turns_of(whole), turns_of(upper).begin());
  }

  /// Turns `work.sounded` by what is known of the clocks. Only a sounding that is to be learnt
  /// needs the links' own offsets.
  void take_out(const Part& sounded, std::int64_t slot, bool is_to_be_learnt,
                Workspace& work) const noexcept;
  /// For a part that has been aligned to `work.expected`: reads the clocks, and turns it by what
  /// they make of that. Its user has learnt from so many `soundings`.
  void follow(const Part& part, std::int64_t slot, Index soundings, const LinkModels& models,
              Workspace& work) noexcept;
  /// For a part that is about to be stored.
  void keep(const Part& part, const Workspace& work) noexcept;

  /// Prepares the workspace's reader to take the links' own offsets out of a forecast. False if
  /// there is no need.
  bool prepare_forecast(const Part& part, Workspace& work) const noexcept;

 private:
  std::span<Turn> turns_of(const Part& part) noexcept {
    return std::span(turns_).subspan(part.first * geometry_.links, geometry_.links);
  }

  const Geometry& geometry_;
  SharedClocks& shared_;
  std::vector<LinkPhase> links_;
  std::vector<Turn> turns_;  // (the first subband of a part, links): of its latest sounding
};

}  // namespace cobeam::tracking
