// Counts in shared memory, with the ordering that lets a reader tell which messages are whole.
#pragma once

#include <atomic>
#include <cstdint>

namespace cobeam {

/// What was written before is seen with the count, and the count before what is written after it.
inline void publish_count(std::uint64_t* count, std::uint64_t value) noexcept {
  std::atomic_ref(*count).store(value, std::memory_order_release);
  std::atomic_thread_fence(std::memory_order_release);
}

/// The count as it is after all earlier reading, and before all later.
inline std::uint64_t read_count(std::uint64_t* count) noexcept {
  std::atomic_thread_fence(std::memory_order_acquire);
  return std::atomic_ref(*count).load(std::memory_order_acquire);
}

}  // namespace cobeam
