// How the slot kernels fill a vector: with users, and with several subbands where users are few.
#pragma once

#if defined(__AVX512F__)
#include <immintrin.h>
#endif

#include "kernels/simd.hpp"

namespace cobeam {

/// Lane `user * Subbands + subband` holds that user on that subband. The users of one vector are a
/// *panel*, and its subbands a *pack*. A matrix product then needs only whole vectors, and one
/// user's entry copied to all users, which a load does for nothing.
template <class T, int Lanes, int Subbands>
struct Packing {
  using Real = T;
  using V = Vector<T, Lanes>;
  static constexpr int kSubbands = Subbands, kUsers = Lanes / Subbands;
  /// Whether `of_user` can be part of a multiply-add, as on AVX-512.
  static constexpr bool kMultipliesFromMemory = sizeof(V) == 64 && Subbands == 1;
  /// Otherwise a tile of a product spans two panels, so that each entry loaded serves twice.
  static constexpr int kTilePanels = kMultipliesFromMemory ? 1 : 2;

  /// Where one user's entry of a panel lies in memory.
  COBEAM_INLINE static const T* entry_of(const V& panel, Index user) noexcept {
    return reinterpret_cast<const T*>(&panel) + user * Subbands;
  }

  /// That entry in the lanes of every user.
  COBEAM_INLINE static V of_user(const V& panel, Index user) noexcept {
    return broadcast(entry_of(panel, user));
  }

  COBEAM_INLINE static V broadcast(const T* entry) noexcept {
    if constexpr (Subbands == 1) {
      return *entry - V{};
    } else if constexpr (Subbands * sizeof(T) == 8) {
      std::uint64_t bits;
      std::memcpy(&bits, entry, 8);
      return reinterpret_cast<V>(bits | Vector<std::uint64_t, Lanes / Subbands>{});
    } else {
#if defined(__AVX512F__)
      static_assert(Subbands == 4 && Lanes == 16);
      return _mm512_maskz_broadcast_f32x4(0xffff, _mm_loadu_ps(entry));
#else
      V result;
      for (int l = 0; l < Lanes; ++l) result[l] = entry[l % Subbands];
      return result;
#endif
    }
  }

  /// sum + sign * broadcast(entry) * x
  template <int Sign>
  COBEAM_INLINE static V multiply_add(V sum, const T* entry, V x) noexcept {
    if constexpr (Subbands == 1)
      return cobeam::multiply_add<Sign>(sum, entry, x);
    else
      return Sign > 0 ? sum + broadcast(entry) * x : sum - broadcast(entry) * x;
  }

  /// The number in its panel of each lane's user.
  COBEAM_INLINE static auto user_numbers() noexcept {
    decltype(V{} < V{}) users{};
    COBEAM_UNROLL
    for (int l = 0; l < Lanes; ++l) users[l] = l / Subbands;
    return users;
  }

  COBEAM_INLINE static auto is_user(int user) noexcept { return user_numbers() == user; }

  /// Each subband's sum over the users, in the lanes of every user.
  template <int Distance = Lanes / 2>
  COBEAM_INLINE static V sum_over_users(V x) noexcept {
    if constexpr (Distance < Subbands)
      return x;
    else
      return sum_over_users<Distance / 2>(x + swap_lanes<Distance>(x));
  }
};

/// sum += entry * x, for an entry that several sums share. In an unrolled loop GCC would otherwise
/// put the result in the entry's register, and spend a sixth of the loop on moving the sums back.
template <class P, class V = typename P::V>
COBEAM_INLINE void add_in_place(V& sum, V entry, V x) noexcept {
#if defined(__FMA__)
  if constexpr (!P::kMultipliesFromMemory && sizeof(typename P::Real) == 4)
    asm("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(entry), "v"(x));
  else if constexpr (!P::kMultipliesFromMemory)
    asm("vfmadd231pd %2, %1, %0" : "+v"(sum) : "v"(entry), "v"(x));
  else
#endif
    sum += entry * x;
}

/// Complex numbers with the sum that a product of three real multiplications reads.
template <class V>
struct WithSum {
  V re, im, sum;
};

template <class V>
COBEAM_INLINE Split<V> parts_of(const WithSum<V>& z) noexcept {
  return {z.re, z.im};
}

struct PanelRange {
  Index first, end;

  bool holds(Index panel) const noexcept { return panel >= first && panel < end; }
};

/// A matrix that is stored a panel at a time: a panel's entries for each antenna, or each row.
template <class Entry>
struct ByPanel {
  Entry* data;
  Index stride;

  Entry* operator[](Index panel) const noexcept { return data + panel * stride; }
};

}  // namespace cobeam
