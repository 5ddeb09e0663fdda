// Threads that share the blocks of a slot without a lock.
#pragma once

#include <atomic>
#include <cstdint>
#include <thread>
#include <vector>

namespace cobeam {

/// The calling thread and `threads - 1` helpers, which spin between slots and sleep when idle.
class ThreadPool {
 public:
  explicit ThreadPool(int threads);
  ~ThreadPool();

  int size() const noexcept { return static_cast<int>(helpers_.size()) + 1; }
  /// Those that can start at once. Waking the others may take longer than a slot.
  int awake() const noexcept { return size() - asleep_.load(std::memory_order_relaxed); }

  /// Runs job(0) here and job(member) on each helper that is awake in time, and waits for them.
  /// The job must therefore claim its work from a shared counter.
  template <class Job>
  void run(Job job) noexcept {
    if (helpers_.empty()) return job(0);
    dispatch([](void* context, int member) { (*static_cast<Job*>(context))(member); }, &job);
  }

 private:
  void dispatch(void (*call)(void*, int), void* context) noexcept;
  void serve(int member) noexcept;
  void dismiss() noexcept;

  void (*call_)(void*, int) = nullptr;
  void* context_ = nullptr;
  std::atomic<int> callers_cpu_{-1};
  std::atomic<std::uint32_t> round_{0};  // odd while a job is open
  alignas(64) std::atomic<int> inside_{0}, asleep_{0};
  std::atomic<bool> dismissed_{false};
  std::vector<std::thread> helpers_;
};

}  // namespace cobeam
