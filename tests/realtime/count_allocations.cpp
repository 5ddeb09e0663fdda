// Preloaded into a test process: counts every allocation made while a driver steps.
#include <atomic>
#include <cstddef>

#include "runtime/feed.h"

static std::atomic<long> calls{0};

extern "C" {
void* __libc_malloc(std::size_t);
void* __libc_calloc(std::size_t, std::size_t);
void* __libc_realloc(void*, std::size_t);
void* __libc_memalign(std::size_t, std::size_t);

void* malloc(std::size_t size) { return ++calls, __libc_malloc(size); }
void* calloc(std::size_t count, std::size_t size) { return ++calls, __libc_calloc(count, size); }
void* realloc(void* old, std::size_t size) { return ++calls, __libc_realloc(old, size); }
void* memalign(std::size_t align, std::size_t size) {
  return ++calls, __libc_memalign(align, size);
}
void* aligned_alloc(std::size_t align, std::size_t size) { return memalign(align, size); }
int posix_memalign(void** out, std::size_t align, std::size_t size) {
  return (*out = memalign(align, size)) ? 0 : 12;
}

long allocations() { return calls; }

long allocations_in_step(const cobeam_stepper* stepper, const void* h, void* out, int64_t due) {
  cobeam_profile profile{};
  const cobeam_request request{h, out, 0, 0, nullptr, due, &profile, 1, nullptr, nullptr};
  cobeam_report report;
  const long before = calls;
  stepper->step(stepper->driver, &request, &report);
  return calls - before;
}

long allocations_in_sounded_slot(const cobeam_stepper* stepper, const cobeam_feed* feed,
                                 int64_t number, void* out, int64_t due) {
  cobeam_request request{nullptr, out, 0, 0, nullptr, due, nullptr, 1, nullptr, nullptr};
  cobeam_report report;
  const long before = calls;
  feed->observe(feed->self, number);
  feed->forecast(feed->self, number, &request);
  stepper->step(stepper->driver, &request, &report);
  return calls - before;
}
}
