// What the service counts. The slot loop writes without waiting, and any thread may read.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdarg>
#include <cstdio>
#include <mutex>
#include <string>

#include "engine/stages.hpp"

namespace cobeam {

/// For one writer.
class Count {
 public:
  std::uint64_t get() const noexcept { return value_.load(std::memory_order_relaxed); }
  void set(std::uint64_t value) noexcept { value_.store(value, std::memory_order_relaxed); }
  void add(std::uint64_t more = 1) noexcept { set(get() + more); }

 private:
  std::atomic<std::uint64_t> value_{0};
};

/// The latest of some remarks. One that comes while it is being read is dropped.
class Remark {
 public:
  void write_list(const char* format, std::va_list arguments) noexcept {
    if (const std::unique_lock lock(mutex_, std::try_to_lock); lock)
      std::vsnprintf(text_, sizeof text_, format, arguments);
  }
  [[gnu::format(printf, 2, 3)]] void write(const char* format, ...) noexcept {
    std::va_list arguments;
    va_start(arguments, format);
    write_list(format, arguments);
    va_end(arguments);
  }
  std::string read() const {
    const std::lock_guard lock(mutex_);
    return text_;
  }

 private:
  mutable std::mutex mutex_;
  char text_[200] = {};
};

struct ServiceCounts {
  enum Reason {
    kTruncated,
    kOversized,
    kMagic,
    kVersion,
    kKind,
    kShape,
    kNonFinite,
    kEncoding,
    kSlot
  };
  static constexpr std::array kReasons{"truncated", "oversized",  "magic",    "version", "kind",
                                       "shape",     "non-finite", "encoding", "slot"};
  enum Staleness { kSuperseded, kOrder, kExpired, kOverwritten, kSounding, kCalibration };
  static constexpr std::array kStalenesses{"superseded",  "order",    "expired",
                                           "overwritten", "sounding", "calibration"};
  /// The upper bounds of the histogram of the time to answer, in microseconds.
  static constexpr std::array kBuckets{25, 50, 100, 125, 250, 500, 1000, 2000, 5000, 20'000};

  std::array<Count, number(Status::kFallback) + 1> statuses;  // of the answers
  std::array<Count, kReasons.size()> rejected;
  std::array<Remark, kReasons.size()> details;
  std::array<Count, kStalenesses.size()> stale;
  std::array<Count, kBuckets.size() + 1> buckets;
  Count nanoseconds, stale_subbands;
  Count users;     // with a weight, in the last report or request
  Count left_out;  // users, summed over the slots
  Remark last_left_out;
  Count session;      // of the last message
  Count sessions;     // that have begun
  Count interleaved;  // messages of an earlier session that followed another's
  Count soundings, calibrations, acknowledgements;  // that were taken
  Count unsounded;  // requests at a time when no user had been sounded
  Count last_turn;  // of the slot loop, on the monotonic clock

  ServiceCounts() noexcept { last_turn.set(Clock{}.now()); }

  /// Returns false, for the caller to pass on.
  [[gnu::format(printf, 3, 4)]] bool reject(Reason reason, const char* format, ...) noexcept {
    std::va_list arguments;
    va_start(arguments, format);
    details[reason].write_list(format, arguments);
    va_end(arguments);
    rejected[reason].add();
    return false;
  }

  void count_answer(Status status, Nanoseconds elapsed, std::uint64_t stale_count) noexcept {
    const auto is_below = [&](int limit) { return 1000LL * limit < elapsed; };
    buckets[std::ranges::count_if(kBuckets, is_below)].add();
    nanoseconds.add(elapsed);
    stale_subbands.add(stale_count);
    statuses[number(status)].add();
  }
};

}  // namespace cobeam
