// Judges one user's soundings by their slots alone, as they come in.
#pragma once

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam::tracking {

class SoundingTimes {
 public:
  enum Timing {
    kUsual,
    kOld,     // no newer than what is known of its subbands
    kLeap,    // far ahead of the others: the user is back, or the slot is wrong
    kAfresh,  // what is known belongs to another time
  };

  explicit SoundingTimes(Index subbands) : latest_of_(subbands, kNever) {}

  std::optional<std::int64_t> latest() const noexcept {
    return latest_ == kNever ? std::nullopt : std::optional(latest_);
  }

  void forget() noexcept {
    std::ranges::fill(latest_of_, kNever);
    latest_ = leap_ = dropped_ = kNever;
    rising_old_ = 0;
  }

  /// `now` is the slot of the last forecast, and `period` is 0 until it is known.
  Timing judge(std::int64_t slot, Index first, Index end, std::int64_t now,
               std::int64_t period) noexcept {
    if (latest_ == kNever) return kUsual;
    if (slot <= *std::min_element(&latest_of_[first], &latest_of_[end - 1] + 1) || slot == leap_) {
      rising_old_ = slot >= latest_ ? 0 : slot > last_old_ ? rising_old_ + 1 : 1;
      last_old_ = slot;
      return rising_old_ >= kTakeOver ? kAfresh : kOld;
    }
    const double gap = period > 0 ? static_cast<double>(slot - std::max(latest_, dropped_)) /
                                        static_cast<double>(period)
                                  : 0;
    if (gap >= kLongestGap) return leap_ != kNever && slot > leap_ ? kAfresh : kLeap;
    // Unless slots have come that far too, one long gap may be a wrong slot. Two are a new period.
    const bool is_first_long = !std::exchange(was_long_, gap > kLongGap) && gap > kLongGap;
    return is_first_long && now < slot - period ? kLeap : kUsual;
  }

  /// For a sounding that was taken in.
  void note(std::int64_t slot, Index first, Index end, Timing timing) noexcept {
    leap_ = timing == kLeap ? slot : kNever;
    if (timing == kLeap) return;
    for (Index f = first; f < end; ++f) latest_of_[f] = std::max(latest_of_[f], slot);
    latest_ = std::max(latest_, slot);
    dropped_ = kNever;
    rising_old_ = 0;
  }

  /// Its user has not been silent, whatever the gap that this leaves.
  void note_dropped(std::int64_t slot) noexcept { dropped_ = slot; }

 private:
  static constexpr std::int64_t kNever = std::numeric_limits<std::int64_t>::min();
  // Periods of silence after which a sounding from the future is a leap, and any sounding.
  static constexpr double kLongGap = 3.5, kLongestGap = 16;
  // So many old soundings, each later than the last, show that the latest had the wrong slot.
  static constexpr int kTakeOver = 3;

  std::vector<std::int64_t> latest_of_;  // per subband
  std::int64_t latest_ = kNever, leap_ = kNever, dropped_ = kNever, last_old_ = 0;
  int rising_old_ = 0;
  bool was_long_ = false;  // the last gap
};

}  // namespace cobeam::tracking
