// Each station's phase and timing, as all users' soundings and the calibrations show them
// (docs/clocks.md).
#pragma once

#include <atomic>
#include <span>
#include <vector>

#include "model/problem.hpp"
#include "tracking/clock_filter.hpp"
#include "tracking/lock_detector.hpp"

namespace cobeam::tracking {

/// A phase in the middle of the carrier, and what it grows by at the tones' rms distance from
/// there.
enum Aspect { kPhase, kTiming };
using Turn = std::array<double, 2>;

/// What a sounding or a calibration shows of one station.
struct ClockReading {
  Turn turn{};
  Turn variance{kInfinity, kInfinity};
  double reshaped = 0;  // the share of a link's power that neither a turn nor the noise explains
};

/// What a user remembers of one link.
struct LinkPhase {
  Turn offset{};  // what its soundings are turned by, beyond the station's clock
  // The running mean of the moves that it has reported. Those of a clock have none.
  double leaning = 0;
};

/// One user's sounding, with an entry for each link.
struct Hearing {
  std::int64_t slot;
  double gap;      // slots since the previous one
  bool is_second;  // that one was the first
  double learnt;   // the share of an error in a clock's rate that it teaches its user
  std::span<LinkPhase> links;
  std::span<const Turn> before;  // what the previous one was turned by
  std::span<Turn> turned;        // and this one, so far
};

/// One thread's copy of what is known.
class StationClocks {
 public:
  explicit StationClocks(const Problem& problem);

  /// At the first calibration. `is_learnt` says that users' Doppler shifts are known already.
  void start(std::int64_t slot, bool is_learnt) noexcept;
  /// The readings are half of what the factors have turned since then.
  void calibrate(std::int64_t slot, std::span<const ClockReading> readings) noexcept;
  /// The readings turn each link onto what was expected of it. They are replaced by what it should
  /// still be turned by, which is also added to `turned`.
  void hear(const Hearing& hearing, std::span<ClockReading> readings) noexcept;

  /// What takes a station's clock out of a sounding.
  Turn of_uplink(Index station, std::int64_t slot) const noexcept;
  /// What a forecast must be turned by, beyond the response of the latest calibration.
  Turn of_downlink(Index station, std::int64_t slot) const noexcept;
  /// The radians rms that are left after that.
  double error(Index station, std::int64_t slot) const noexcept;

 private:
  /// By how much a reading misses what was expected.
  struct Miss {
    double value = 0, weight = 0;  // the weight is 1 over its variance, and 0 for no reading
    double others = 0;             // the weight of the rest of its sync group

    bool is_telling() const noexcept { return weight > 0 && others > 1e-9 * weight; }
    /// As it would be if this one had no part in what the group has in common.
    double against_others() const noexcept { return value * (1 + weight / others); }
  };
  struct Station {
    std::array<ClockFilter, 2> filters;
    Turn common{};          // what its sync group had in common in the latest calibration
    double calibrated = 0;  // the phase that this read, beyond that
    LockDetector lock;
    Miss level, move;  // scratch: of the clock, and of its move since a user's last sounding
  };

  double remove_common(const std::vector<Index>& members, Miss Station::* miss,
                       double cycle) noexcept;
  void compare(const Hearing& hearing, Index link, Aspect aspect, ClockReading& reading) noexcept;
  double believe(const Hearing& hearing, Index link, Aspect aspect, double noise) noexcept;
  double count_half_turns(Station& station, std::int64_t slot, double move) noexcept;
  double squared_unit(Aspect aspect) const noexcept;
  double unlocked(const Station& station) const noexcept;

  const Problem* problem_;
  std::vector<std::vector<Index>> groups_;
  std::vector<Station> stations_;
  std::int64_t calibrated_ = 0;
  double calibration_gap_ = 0;  // slots between the last two
  double sounding_gap_ = 0;
};

/// The clocks that the threads of a tracker share. None waits long for another: it then works on
/// its own copy, and what it adds to that is lost.
class SharedClocks {
 public:
  explicit SharedClocks(const Problem& problem) : shared_(problem) {}

  /// Calls change(clocks), and leaves the result in `own`.
  template <class Change>
  void update(StationClocks& own, Change change) noexcept {
    int tries = 0;
    while (is_claimed_.exchange(true, std::memory_order_acquire))
      if (++tries == kMostTries) return change(own);
    change(shared_);
    own = shared_;
    is_claimed_.store(false, std::memory_order_release);
  }
  void refresh(StationClocks& own) noexcept {
    update(own, [](StationClocks&) {});
  }
  /// For a forked child.
  void release() noexcept { is_claimed_ = false; }

  std::atomic<bool> are_followed{false};  // since a calibration

 private:
  static constexpr int kMostTries = 2000;  // some tens of microseconds

  std::atomic<bool> is_claimed_{false};
  StationClocks shared_;
};

}  // namespace cobeam::tracking
