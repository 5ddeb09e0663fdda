// A thread for work that is too slow for a slot. It sleeps while there is none.
#pragma once

#include <atomic>
#include <functional>

#include "runtime/affinity.hpp"

namespace cobeam {

class Worker {
 public:
  /// After each `wake`, `work` is called until it returns false.
  explicit Worker(std::function<bool()> work)
      : work_(std::move(work)), thread_([this] { run(); }) {}
  Worker(const Worker&) = delete;

  ~Worker() {
    is_dismissed_ = true;
    wake();
    thread_.join();
  }

  /// Never waits.
  void wake() noexcept {
    callers_cpu_.store(Affinity::current_cpu(), std::memory_order_relaxed);
    ++calls_;
    calls_.notify_one();
  }

 private:
  void run() {
    Affinity affinity;
    for (std::int32_t seen = calls_; !is_dismissed_; seen = calls_) {
      affinity.avoid(callers_cpu_.load(std::memory_order_relaxed));
      if (!work_()) calls_.wait(seen);
    }
  }

  const std::function<bool()> work_;
  std::atomic<std::int32_t> calls_{0}, callers_cpu_{Affinity::current_cpu()};
  std::atomic<bool> is_dismissed_{false};
  std::thread thread_;
};

}  // namespace cobeam
