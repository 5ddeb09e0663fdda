// When a user was sounded. A sounding's *age* counts from 0 for the newest.
#pragma once

#include <algorithm>
#include <array>

#include "kernels/simd.hpp"

namespace cobeam::tracking {

inline constexpr int kTaps = 8;      // soundings that a forecast weighs
inline constexpr int kHistory = 24;  // soundings that a delay's spectrum is learnt from

struct History {
  std::array<std::int64_t, kHistory> slots{};  // by age
  int count = 0;
  int newest = 0;  // soundings are stored round rings of kHistory and of kTaps places

  int place(int age) const noexcept { return (newest + kHistory - age) % kHistory; }
  int tap_place(int age) const noexcept { return place(age) % kTaps; }

  void push(std::int64_t slot) noexcept {
    std::shift_right(slots.begin(), slots.end(), 1);
    slots[0] = slot;
    count += count < kHistory;
    newest = (newest + 1) % kHistory;
  }

  /// Whether its newest `size` soundings are spaced like those of `other` from that age on.
  bool is_spaced_like(const History& other, int age, int size) const noexcept {
    if (count < size || other.count < age + size) return false;
    for (int i = 1; i < size; ++i)
      if (slots[0] - slots[i] != other.slots[age] - other.slots[age + i]) return false;
    return true;
  }

  /// Whether the newest `size` are whole periods apart, so that Doppler shifts have aliases.
  bool is_on_grid(int size, std::int64_t period) const noexcept {
    return std::all_of(&slots[0], &slots[0] + size,
                       [&](std::int64_t slot) { return (slots[0] - slot) % period == 0; });
  }
};

/// Neighbouring subbands that have been sounded together, and so share a phase reference.
struct Part {
  Index first = 0, end = 0;
  Index first_tone = 0, tones = 0;
  History history = {};
  int times_with_next = 0;  // in a row, that one sounding has covered the next part too
};

}  // namespace cobeam::tracking
