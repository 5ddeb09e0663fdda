#include "runtime/thread_pool.hpp"

#include "runtime/affinity.hpp"
#include "runtime/deadline.hpp"
#include "runtime/denormals.hpp"

namespace cobeam {
namespace {

constexpr Nanoseconds kSpinFor = 2'000'000;  // longer than any 5G slot

void relax() noexcept {
#if defined(__SSE2__)
  _mm_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

}  // namespace

ThreadPool::ThreadPool(int threads) {
  try {
    for (int member = 1; member < threads; ++member)
      helpers_.emplace_back([this, member] { serve(member); });
  } catch (...) {
    dismiss();
    throw;
  }
}

ThreadPool::~ThreadPool() { dismiss(); }

void ThreadPool::dismiss() noexcept {
  dismissed_ = true;
  round_ += 2;
  round_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void ThreadPool::dispatch(void (*call)(void*, int), void* context) noexcept {
  call_ = call;
  context_ = context;
  callers_cpu_.store(Affinity::current_cpu(), std::memory_order_relaxed);
  ++round_;
  if (asleep_ > 0) round_.notify_all();
  call(context, 0);
  ++round_;
  while (inside_ > 0) relax();
}

void ThreadPool::serve(int member) noexcept {
  const FlushDenormals flush;
  const Clock clock;
  Affinity affinity;
  for (std::uint32_t seen = 0; !dismissed_;) {
    const Nanoseconds idle_since = clock.now();
    while (round_ == seen && clock.now() - idle_since < kSpinFor) relax();
    if (round_ == seen) {
      ++asleep_;
      round_.wait(seen);
      --asleep_;
    }
    affinity.avoid(callers_cpu_.load(std::memory_order_relaxed));
    seen = round_;
    if (seen % 2 == 0) continue;
    ++inside_;
    if (round_ == seen) call_(context_, member);
    --inside_;
  }
}

}  // namespace cobeam
