// Hands out numbered pieces of work to threads, without a lock.
#pragma once

#include <atomic>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

class WorkQueue {
 public:
  static constexpr Index kNone = -1;

  explicit WorkQueue(int threads) : shares_(threads) {}

  /// Offers [first, end). `in_order` hands it out from the front, so that what is done is always a
  /// prefix. Otherwise each thread starts on a share of its own, which stays in its cache from one
  /// time to the next, and then helps the others.
  void offer(Index first, Index end, bool in_order) noexcept {
    used_ = in_order ? 1 : std::ssize(shares_);
    for (Index s = 0; s < used_; ++s) {
      shares_[s].next.store(s == 0 ? first : shares_[s - 1].end, std::memory_order_relaxed);
      shares_[s].end = s + 1 == used_ ? end : first + (end - first) * (s + 1) / used_;
    }
  }

  /// The next piece for this thread, if `accepts(piece)`.
  template <class Accepts>
  Index claim(int thread, Accepts accepts) noexcept {
    for (Index tried = 0, s = thread < used_ ? thread : 0; tried < used_; ++tried) {
      Share& share = shares_[s];
      for (Index piece = share.next.load(std::memory_order_relaxed); piece < share.end;) {
        if (!accepts(piece)) return kNone;
        if (shares_.size() == 1) share.next.store(piece + 1, std::memory_order_relaxed);
        if (shares_.size() == 1 || share.next.compare_exchange_weak(piece, piece + 1)) return piece;
      }
      s = s + 1 == used_ ? 0 : s + 1;
    }
    return kNone;
  }
  Index claim(int thread) noexcept {
    return claim(thread, [](Index) { return true; });
  }

  /// How far from a thread's piece its next one is likely to be.
  Index stride() const noexcept { return used_ == 1 ? std::ssize(shares_) : 1; }

  /// The first piece that nobody has claimed, or the end.
  Index first_unclaimed() const noexcept {
    for (Index s = 0; s + 1 < used_; ++s)
      if (shares_[s].next < shares_[s].end) return shares_[s].next;
    return shares_[used_ - 1].next;
  }

 private:
  struct alignas(128) Share {  // two cache lines, since processors fetch them in pairs
    std::atomic<Index> next{0};
    Index end = 0;
  };
  std::vector<Share> shares_;
  Index used_ = 1;
};

}  // namespace cobeam
