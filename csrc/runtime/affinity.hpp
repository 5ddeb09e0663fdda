// Which processors a helping thread runs on.
#pragma once

#if defined(__linux__)
#include <sched.h>
#endif

#include <thread>

namespace cobeam {

/// Whether this thread, and so one that it starts, may use more than one processor.
inline bool has_another_cpu() noexcept {
#if defined(__linux__)
  if (cpu_set_t allowed; sched_getaffinity(0, sizeof allowed, &allowed) == 0)
    return CPU_COUNT(&allowed) > 1;
#endif
  return std::thread::hardware_concurrency() > 1;
}

/// Linux tends to wake a helper on the processor of the thread that woke it, above all in a virtual
/// machine, and the two then take turns for milliseconds. So a helper gives that processor up.
class Affinity {
 public:
#if defined(__linux__)
  Affinity() noexcept { usable_ = sched_getaffinity(0, sizeof allowed_, &allowed_) == 0; }
  static int current_cpu() noexcept { return sched_getcpu(); }

  void avoid(int cpu) noexcept {
    if (!usable_ || cpu < 0 || cpu == avoided_) return;
    cpu_set_t present;
    // Somebody else has placed this thread since, and knows better.
    usable_ = sched_getaffinity(0, sizeof present, &present) == 0 &&
              CPU_EQUAL(&present, avoided_ < 0 ? &allowed_ : &chosen_);
    avoided_ = cpu;
    chosen_ = allowed_;
    CPU_CLR(cpu, &chosen_);
    usable_ =
        usable_ && CPU_COUNT(&chosen_) > 0 && sched_setaffinity(0, sizeof chosen_, &chosen_) == 0;
  }

 private:
  cpu_set_t allowed_, chosen_;
  int avoided_ = -1;
  bool usable_;
#else
  static int current_cpu() noexcept { return -1; }
  void avoid(int) noexcept {}
#endif
};

}  // namespace cobeam
