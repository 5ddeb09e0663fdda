// All that is learnt about one user (docs/tracking.md). One thread at a time may use it, and after
// construction it allocates nothing.
#pragma once

#include <optional>

#include "tracking/aliases.hpp"
#include "tracking/link_clocks.hpp"
#include "tracking/snapshot.hpp"

namespace cobeam::tracking {

/// Slots between soundings, until a second one tells.
inline constexpr std::int64_t kFirstPeriod = 10;

/// One user's sounding, as it waits to be learnt.
struct Arrival {
  explicit Arrival(const Geometry& g) : values(g.tones * g.columns * 2, Pages::kSmall) {}

  /// False if that column of the sounding is not finite, or all zero.
  bool copy(const Geometry& g, Channel h, Index columns, Index column) noexcept;

  std::int64_t slot = 0;
  Index first = 0, end = 0;  // subbands
  float peak = 0;            // the largest real or imaginary part
  Buffer<V> values;          // (tones from `first` on, rx, antennas, re/im), with rows padded
};

class UserTrack {
 public:
  enum class Verdict {
    kLearnt,
    kSetAside,  // it is not believed, and the forecast stays
    kDoubted,   // it is not believed yet, but is the best guess until the next one comes
  };

  /// A negative `noise` is to be estimated.
  UserTrack(const Geometry& geometry, SharedClocks& clocks, double noise);

  void restart() noexcept;
  bool has_period() const noexcept { return has_period_; }
  std::int64_t period() const noexcept { return period_; }
  double noise() const noexcept;

  Verdict take(const Arrival& arrival, Workspace& work) noexcept;
  /// Fits the spectra to the last sounding that was learnt, if that is due. Returns true if it has
  /// put that off, in a hurry.
  bool refit(bool is_hurried, Workspace& work) noexcept;

  /// The first anchor of the snapshot that serves this slot. A user that is known has one for any.
  std::int64_t span_of(std::int64_t slot) const noexcept;
  void anchor(std::int64_t first, Workspace& work, Snapshot& out) noexcept;
  /// A snapshot that holds a sounding, and nothing else.
  void hold(const Arrival& arrival, Workspace& work, Snapshot& out) const noexcept;

 private:
  /// Per link, in rows of `Workspace::sums`.
  enum Sum { kSounded, kExpected, kMissed, kDoubt };

  Part part_of(Index first, Index end, const History& history = {}) const noexcept;
  void unpack(const Arrival& arrival, double unit, Workspace& work) const noexcept;
  void split_at(Index subband) noexcept;
  void merge_parts(const Arrival& arrival) noexcept;
  bool is_stray(const Arrival& arrival) const noexcept;
  void design(const Part& part, Horizons& horizons, std::span<const std::int64_t> slots,
              Workspace& work) noexcept;
  void forecast_column(const Part& part, Index column, int anchors, Workspace& work,
                       Z* out) const noexcept;
  void compare(const Part& part, bool has_forecast, Workspace& work) const noexcept;
  std::optional<Verdict> judge(const Part& part, Workspace& work) noexcept;
  float error_pace(const Part& part, const Workspace& work) const noexcept;
  void keep(Part& part, std::int64_t slot, bool has_forecast, Workspace& work) noexcept;
  std::int64_t span_length() const noexcept;
  int anchors_needed(Workspace& work) const noexcept;
  float haste() const noexcept;
  float link_noise() const noexcept;

  const Geometry& geometry_;
  const double given_noise_;
  LinkModels links_;
  LinkClocks clocks_;
  DelayCells cells_;
  Aliases aliases_;
  std::vector<Part> parts_;  // at the first subband of each

  bool is_known_ = false, has_period_ = false;
  double unit_ = 1;  // of the channel, in which all else is kept
  std::int64_t period_ = kFirstPeriod, latest_ = 0;
  Index soundings_ = 0;                  // since the spectra started
  int disbelieved_ = 0;                  // soundings in a row
  Index last_first_ = 0, last_end_ = 0;  // the subbands of the last sounding
  int since_fit_ = 0, since_drift_ = 0;
  // Running means per link: by how much more than the model's error soundings have missed their
  // forecasts, and by how much in all.
  LinkRows excess_, missed_;
  double horizon_ = 1;  // of those forecasts, in slots
};

}  // namespace cobeam::tracking
