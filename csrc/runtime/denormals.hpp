// Denormal numbers cost about a hundred cycles each, and faded users produce them.
#pragma once

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace cobeam {

/// Flushes denormals to zero on this thread while it lives, then restores the caller's mode.
class FlushDenormals {
 public:
#if defined(__SSE2__)
  FlushDenormals() noexcept { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#else
  FlushDenormals() noexcept {}  // 64-bit ARM handles denormals at full speed
#endif
};

}  // namespace cobeam
