// Asking for memory a line at a time, so that it arrives during arithmetic.
#pragma once

#include <algorithm>

#include "kernels/simd.hpp"

namespace cobeam {

inline constexpr int kLineBytes = 64;

/// Bytes that will soon be read or written. It may be empty.
struct Upcoming {
  const void* data = nullptr;
  Index bytes = 0;

  /// One of `parts` equal parts.
  Upcoming part(Index number, Index parts) const noexcept {
    const Index size = static_cast<std::uint32_t>(bytes) / static_cast<std::uint32_t>(parts);
    return {size > 0 ? static_cast<const char*>(data) + number * size : data, size};
  }
};

/// Asks for a whole range at once.
COBEAM_INLINE void fetch(Upcoming range) noexcept {
  const auto start = reinterpret_cast<std::uintptr_t>(range.data), end = start + range.bytes;
  for (std::uintptr_t line = start / kLineBytes * kLineBytes; line < end; line += kLineBytes)
    __builtin_prefetch(reinterpret_cast<const void*>(line), 0, 2);
}

/// Asks for a range bit by bit from within a loop.
class Prefetch {
 public:
  explicit Prefetch(Upcoming range = {}) noexcept
      : next_(reinterpret_cast<std::uintptr_t>(range.data)), end_(next_ + range.bytes) {}

  /// Lines go to the second-level cache, since the first is full with the work at hand.
  template <int Lines>
  COBEAM_INLINE void step() noexcept {
    if (next_ >= end_) return;
    COBEAM_UNROLL
    for (int line = 0; line < Lines; ++line)
      __builtin_prefetch(reinterpret_cast<const void*>(next_ + kLineBytes * line), 0, 2);
    next_ += Lines * kLineBytes;
  }

 private:
  std::uintptr_t next_, end_;
};

}  // namespace cobeam
