// Vectors with one subband in each lane, on the compiler's vector extensions.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#define COBEAM_INLINE [[gnu::always_inline]] inline
#define COBEAM_UNROLL _Pragma("GCC unroll 16")

// Overridable, so that any host can run the lane logic of a wider instruction set.
#ifndef COBEAM_VECTOR_BYTES
#if defined(__AVX512F__)
#define COBEAM_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define COBEAM_VECTOR_BYTES 32
#else
#define COBEAM_VECTOR_BYTES 16
#endif
#endif

namespace cobeam {

using Index = std::ptrdiff_t;

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr Index kMaxRx = 16;  // antennas of one user
inline constexpr int kWideBytes = COBEAM_VECTOR_BYTES;
inline constexpr int kNarrowBytes = 16;

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T, int N>
using Vector = typename VectorOf<T, N>::type;

template <class V>
using Scalar = std::remove_cvref_t<decltype(std::declval<V>()[0])>;

template <class V>
inline constexpr int kLanes = sizeof(V) / sizeof(Scalar<V>);

/// One complex number per lane.
template <class V>
struct Split {
  V re, im;
};

template <class V>
COBEAM_INLINE V splat(double x) noexcept {
  return static_cast<Scalar<V>>(x) - V{};
}

/// Unaligned load, converting from T.
template <class V, class T>
COBEAM_INLINE V load(const T* from) noexcept {
  Vector<T, kLanes<V>> raw;
  std::memcpy(&raw, from, sizeof raw);
  return __builtin_convertvector(raw, V);
}

/// Unaligned store, converting to T.
template <class T, class V>
COBEAM_INLINE void store(T* to, V x) noexcept {
  // Unlike memcpy, this cannot alias the pointers and indices of the loop around it.
  typedef T Unaligned __attribute__((vector_size(kLanes<V> * sizeof(T)), aligned(sizeof(T))));
  *reinterpret_cast<Unaligned*>(to) = __builtin_convertvector(x, Vector<T, kLanes<V>>);
}

/// The larger of the two; a NaN in `x` survives.
template <class V>
COBEAM_INLINE V at_least(V x, V floor) noexcept {
  return x < floor ? floor : x;
}

/// The smaller of the two; a NaN in `x` survives.
template <class V>
COBEAM_INLINE V at_most(V x, V ceiling) noexcept {
  return x > ceiling ? ceiling : x;
}

template <class V>
COBEAM_INLINE V square_root(V x) noexcept {
  Scalar<V> roots[kLanes<V>];
  store(roots, x);
  // Left as a loop, this becomes one instruction.
#pragma GCC unroll 1
  for (int l = 0; l < kLanes<V>; ++l) roots[l] = std::sqrt(roots[l]);
  return load<V>(roots);
}

template <class V>
COBEAM_INLINE V squared(Split<V> z) noexcept {
  return z.re * z.re + z.im * z.im;
}

template <class V>
COBEAM_INLINE double sum_lanes(V x) noexcept {
  double sum = 0;
  for (int l = 0; l < kLanes<V>; ++l) sum += x[l];
  return sum;
}

/// Whether a comparison held in every lane.
template <class Mask>
COBEAM_INLINE bool all_lanes(Mask held) noexcept {
  Scalar<Mask> all = -1;
  for (int l = 0; l < kLanes<Mask>; ++l) all &= held[l];
  return all != 0;
}

}  // namespace cobeam
