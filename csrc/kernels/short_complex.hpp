// Complex numbers as pairs of 16-bit integers, with the real part in the low half of a word.
#pragma once

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "kernels/simd.hpp"

namespace cobeam {

template <int N>
using Words = Vector<std::int32_t, N>;

template <class W>
COBEAM_INLINE W shifted_up(W words) noexcept {
  return reinterpret_cast<W>(reinterpret_cast<Vector<std::uint32_t, kLanes<W>>>(words) << 16);
}

/// Rounds both parts, which must be below 2^15 in magnitude.
template <class V, class W = Words<kLanes<V>>>
COBEAM_INLINE W to_words(V re, V im) noexcept {
  // Adding this leaves the nearest integer in the lowest bits of a float.
  constexpr float kShift = 0x1.8p23f;
  return (reinterpret_cast<W>(re + kShift) & 0xffff) | shifted_up(reinterpret_cast<W>(im + kShift));
}

/// low(a) low(b) + high(a) high(b), which is half of a complex product.
template <class W>
COBEAM_INLINE W multiply_pairs(W a, W b) noexcept {
#if defined(__AVX512BW__)
  if constexpr (sizeof(W) == 64) return (W)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#endif
#if defined(__AVX2__)
  if constexpr (sizeof(W) == 32) return (W)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#endif
#if defined(__SSE2__)
  if constexpr (sizeof(W) == 16) return (W)_mm_madd_epi16((__m128i)a, (__m128i)b);
#endif
  return (shifted_up(a) >> 16) * (shifted_up(b) >> 16) + (a >> 16) * (b >> 16);
}

/// Lane l of the result is lane places[l] of x.
template <class X, class W>
COBEAM_INLINE X permute(X x, W places) noexcept {
#if defined(__AVX2__) && !defined(__clang__)
  return __builtin_shuffle(x, places);
#else
  X result;
  for (int l = 0; l < kLanes<X>; ++l) result[l] = x[places[l]];
  return result;
#endif
}

}  // namespace cobeam
