// Waiting for a point in time, so that errors do not add up from slot to slot.
#pragma once

#include <thread>

#include "runtime/deadline.hpp"

namespace cobeam {

/// Returns the time at which the wait ended.
inline Nanoseconds wait_until(Nanoseconds time, bool spin) noexcept {
  for (;;) {
    const Nanoseconds now = Clock{}.now();
    if (now >= time) return now;
    if (!spin) std::this_thread::sleep_for(std::chrono::nanoseconds(time - now));
  }
}

}  // namespace cobeam
