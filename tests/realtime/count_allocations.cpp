// Preloaded into a test process: counts every allocation made while an engine runs slots.
#include <atomic>
#include <cstddef>

#include "runtime/paced_slots.h"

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

long allocations_in_slots(const cobeam_slots* slots, int64_t start) {
  const long before = calls;
  for (int64_t row = 0; row < slots->count; ++row)
    if (slots->play(slots->self, row, start, start) < 0) return -1;
  return calls - before;
}
}
