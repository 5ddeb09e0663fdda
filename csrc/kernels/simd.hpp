// Vectors of numbers, on the compiler's vector extensions.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#define COBEAM_INLINE [[gnu::always_inline]] inline
#define COBEAM_INLINE_LAMBDA __attribute__((always_inline))
#define COBEAM_UNROLL _Pragma("GCC unroll 16")
#define COBEAM_UNROLL_FOUR _Pragma("GCC unroll 4")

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
#if COBEAM_VECTOR_BYTES == 64 || defined(__aarch64__)
inline constexpr int kRegisters = 32;
#else
inline constexpr int kRegisters = 16;
#endif

constexpr Index divide_up(Index count, Index size) noexcept { return (count + size - 1) / size; }
constexpr Index round_up(Index count, Index size) noexcept { return divide_up(count, size) * size; }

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

/// Converts each lane.
template <class V, class From>
COBEAM_INLINE V convert(From x) noexcept {
  // Left to itself, GCC 12 widens floats in two halves.
#if defined(__AVX512F__) && !defined(__clang__)
  if constexpr (sizeof(V) == 64 && sizeof(From) == 32)
    return __builtin_ia32_cvtps2pd512_mask(x, V{}, -1, 4);
#endif
#if defined(__AVX__) && !defined(__clang__)
  if constexpr (sizeof(V) == 32 && sizeof(From) == 16) return __builtin_ia32_cvtps2pd256(x);
#endif
  return __builtin_convertvector(x, V);
}

/// Unaligned load, converting from T.
template <class V, class T>
COBEAM_INLINE V load(const T* from) noexcept {
  Vector<T, kLanes<V>> raw;
  std::memcpy(&raw, from, sizeof raw);
  return convert<V>(raw);
}

/// Unaligned store, converting to T.
template <class T, class V>
COBEAM_INLINE void store(T* to, V x) noexcept {
  // Unlike memcpy, this cannot alias the pointers and indices of the loop around it.
  typedef T Unaligned __attribute__((vector_size(kLanes<V> * sizeof(T)), aligned(sizeof(T))));
  *reinterpret_cast<Unaligned*>(to) = convert<Vector<T, kLanes<V>>>(x);
}

/// The same pointer, but unknown to the optimiser, which so keeps it whole in a register. On Intel
/// a multiply-add that must add up its address from two registers is issued as two operations.
template <class T>
COBEAM_INLINE T* opaque(T* pointer) noexcept {
  asm("" : "+r"(pointer));
  return pointer;
}

/// sum + sign * *factor * x. AVX-512 can read the factor within the multiply-add, which is fewer
/// instructions than loading it first even where it is used twice, but no compiler does that.
template <int Sign, class V>
COBEAM_INLINE V multiply_add(V sum, const Scalar<V>* factor, V x) noexcept {
#if defined(__AVX512F__)
#define COBEAM_FUSED(operation, lanes) \
  asm(operation " %2%{1to" lanes "%}, %1, %0" : "+v"(sum) : "v"(x), "m"(*factor))
  if constexpr (sizeof(V) == 64) {
    if constexpr (kLanes<V> == 16 && Sign > 0) COBEAM_FUSED("vfmadd231ps", "16");
    if constexpr (kLanes<V> == 16 && Sign < 0) COBEAM_FUSED("vfnmadd231ps", "16");
    if constexpr (kLanes<V> == 8 && Sign > 0) COBEAM_FUSED("vfmadd231pd", "8");
    if constexpr (kLanes<V> == 8 && Sign < 0) COBEAM_FUSED("vfnmadd231pd", "8");
    return sum;
  }
#undef COBEAM_FUSED
#endif
  return Sign > 0 ? sum + *factor * x : sum - *factor * x;
}

/// Calls visit with a constant of the same value, so that each case is compiled apart.
template <class Visit>
COBEAM_INLINE void with_constant(bool value, Visit visit) noexcept {
  value ? visit(std::true_type{}) : visit(std::false_type{});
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

/// 1 / sqrt(x) to within a few roundings, for a positive x.
template <class V>
COBEAM_INLINE V inverse_root(V x) noexcept {
#if defined(__AVX512F__) && !defined(__clang__)
  if constexpr (sizeof(V) == 64 && sizeof(Scalar<V>) == 4) {
    // One step of Newton's method from 14 bits is far quicker than a root and a division.
    const V guess = __builtin_ia32_rsqrt14ps512_mask(x, V{}, -1);
    return guess + guess * 0.5f * (1 - x * guess * guess);
  }
#endif
  return 1 / square_root(x);
}

template <class V>
COBEAM_INLINE V squared(Split<V> z) noexcept {
  return z.re * z.re + z.im * z.im;
}

template <class V>
COBEAM_INLINE Split<V> operator+(Split<V> a, Split<V> b) noexcept {
  return {a.re + b.re, a.im + b.im};
}

template <class V>
COBEAM_INLINE Split<V> operator-(Split<V> a, Split<V> b) noexcept {
  return {a.re - b.re, a.im - b.im};
}

template <class V>
COBEAM_INLINE Split<V> operator*(Split<V> a, Split<V> b) noexcept {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/// sum + a b
template <class V>
COBEAM_INLINE Split<V> multiply_add(Split<V> sum, Split<V> a, Split<V> b) noexcept {
  return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

/// sum - a b
template <class V>
COBEAM_INLINE Split<V> multiply_subtract(Split<V> sum, Split<V> a, Split<V> b) noexcept {
  return {sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}

template <class V>
COBEAM_INLINE Split<V> scaled(Split<V> z, V factor) noexcept {
  return {z.re * factor, z.im * factor};
}

template <class V>
COBEAM_INLINE Split<V> conjugate(Split<V> z) noexcept {
  return {z.re, -z.im};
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
  std::int64_t words[sizeof held / 8], all = -1;
  std::memcpy(words, &held, sizeof held);
  for (const std::int64_t word : words) all &= word;
  return all == -1;
}

namespace detail {

template <class Pick, class V, int... L>
COBEAM_INLINE V pick_lanes(V a, V b, std::integer_sequence<int, L...>) noexcept {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pick::at(L)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick::at(L)...});
#endif
}

template <int Distance>
struct Partner {
  static constexpr int at(int lane) { return lane ^ Distance; }
};

}  // namespace detail

/// Lane l of the result is lane Pick::at(l) of the concatenation (a, b).
template <class Pick, class V>
COBEAM_INLINE V shuffle(V a, V b) noexcept {
  return detail::pick_lanes<Pick>(a, b, std::make_integer_sequence<int, kLanes<V>>{});
}

/// Exchanges lanes that are `Distance` apart, which is a power of two.
template <int Distance, class V>
COBEAM_INLINE V swap_lanes(V x) noexcept {
  return shuffle<detail::Partner<Distance>>(x, x);
}

}  // namespace cobeam
