// The beams G^H X in three real multiplications per complex one.
//
// With G = a + jb, X = x + jy and T = (a + b)^T x, the real part is T + b^T (y - x), and the
// imaginary part is a^T (y + x) - T.
#pragma once

#include <bit>

#include "kernels/packing.hpp"
#include "kernels/prefetch.hpp"

namespace cobeam {

/// An entry of X as the product reads it.
template <class V>
struct Mixture {
  V re, difference, sum;  // x, y - x, y + x
};

/// A tile has this many vectors: antennas times panels of beams.
inline constexpr int kTileVectors = 8;

/// Users that one turn of the product's loop takes.
template <class P>
inline constexpr int kUsersAtOnce = kRegisters >= 32 ? 4 : P::kUsers;

/// tile[a][c] = G^H X at antenna `antenna + a` and panel `panel + c` of the beams. `users` is a
/// multiple of kUsersAtOnce, and `upcoming` takes a step for every so many.
template <class P, int Panels, class V = typename P::V>
COBEAM_INLINE void beam_tile(ByPanel<WithSum<V>> g, ByPanel<Mixture<V>> x, Index users,
                             Index antenna, Index panel, Prefetch& upcoming,
                             Split<V> (&tile)[kTileVectors / Panels][Panels]) noexcept {
  constexpr int kAntennas = kTileVectors / Panels, kAtOnce = kUsersAtOnce<P>, N = kLanes<V>;
  // The three products, by the plane of G that they read; each reads X's plane of the same number.
  constexpr int kPlaneOfG[3] = {2, 1, 0};
  V sums[3][kAntennas][Panels] = {};
  const auto multiply = [&](int first, int end) COBEAM_INLINE_LAMBDA {
    const V* mixture = &x[panel]->re;
    const auto* channel = P::entry_of(g[0][antenna].re, 0);
    const Index next_panel = 3 * N * g.stride - N;
    for (std::size_t user = 0; user < static_cast<std::size_t>(users);) {
      channel = opaque(channel);
      if (first == 0) upcoming.step<kRegisters >= 32 ? 4 : kAtOnce / Panels>();
      COBEAM_UNROLL
      for (int u = 0; u < kAtOnce; ++u, mixture += 3) {
        COBEAM_UNROLL
        for (int product = first; product < end; ++product) {
          V columns[Panels];
          COBEAM_UNROLL
          for (int c = 0; c < Panels; ++c) columns[c] = mixture[3 * c * x.stride + product];
          COBEAM_UNROLL
          for (int a = 0; a < kAntennas; ++a) {
            const V entry =
                P::broadcast(channel + (3 * a + kPlaneOfG[product]) * N + u * P::kSubbands);
            COBEAM_UNROLL
            for (int c = 0; c < Panels; ++c)
              add_in_place<P>(sums[product][a][c], entry, columns[c]);
          }
        }
      }
      user += kAtOnce;
      channel += kAtOnce * P::kSubbands + (user % P::kUsers == 0 ? next_panel : 0);
    }
  };
  const auto for_each_vector = [](auto visit) COBEAM_INLINE_LAMBDA {
    COBEAM_UNROLL
    for (int i = 0; i < kTileVectors; ++i) visit(i / Panels, i % Panels);
  };
  if constexpr (kRegisters >= 32) {
    multiply(0, 3);
    for_each_vector([&](int a, int c) {
      tile[a][c] = {sums[1][a][c] + sums[0][a][c], sums[2][a][c] - sums[0][a][c]};
    });
  } else {
    // One at a time, and the last two go on from the first.
    multiply(0, 1);
    for_each_vector([&](int a, int c) { sums[1][a][c] = sums[0][a][c]; });
    multiply(1, 2);
    for_each_vector([&](int a, int c) { sums[2][a][c] = -sums[0][a][c]; });
    multiply(2, 3);
    for_each_vector([&](int a, int c) { tile[a][c] = {sums[1][a][c], sums[2][a][c]}; });
  }
}

namespace detail {

template <class P, int Half>
struct Interleave {
  static constexpr int at(int lane) {
    constexpr int kReals = 2 * P::kUsers, N = P::kUsers * P::kSubbands;
    const int real = Half * N + lane;
    return real % 2 * N + real % kReals / 2 * P::kSubbands + real / kReals;
  }
};

}  // namespace detail

/// The numbers of z in the caller's order, (subbands, users, re/im), as two vectors.
template <class P, class V = typename P::V>
COBEAM_INLINE void interleave(Split<V> z, V (&halves)[2]) noexcept {
  halves[0] = shuffle<detail::Interleave<P, 0>>(z.re, z.im);
  halves[1] = shuffle<detail::Interleave<P, 1>>(z.re, z.im);
}

/// Stores those two vectors, with each subband's users `stride` reals after the one before's.
template <class P, class Stored, class V = typename P::V>
COBEAM_INLINE void store_by_subband(Stored* to, Index stride, V first, V second) noexcept {
  if constexpr (P::kSubbands <= 2) {
    store(to, first);
    store(to + (P::kSubbands == 1 ? kLanes<V> : stride), second);
  } else {
    static_assert(std::is_same_v<Stored, typename P::Real>);
    const V halves[2] = {first, second};
    constexpr std::size_t kBytes = sizeof halves / P::kSubbands;
    COBEAM_UNROLL
    for (int s = 0; s < P::kSubbands; ++s)
      std::memcpy(to + s * stride, reinterpret_cast<const char*>(halves) + s * kBytes, kBytes);
  }
}

/// Stores the lanes of x whose bit is set, converting them. Bits come in pairs.
template <class Stored, class V>
COBEAM_INLINE void store_some(Stored* to, V x, std::uint32_t bits) noexcept {
  constexpr int N = kLanes<V>;
  const auto converted = __builtin_convertvector(x, Vector<Stored, N>);
#if defined(__AVX512F__)
  if constexpr (sizeof(Stored) == 8 && N == 8) return _mm512_mask_storeu_pd(to, bits, converted);
  if constexpr (sizeof(Stored) == 4 && N == 8) return _mm256_mask_storeu_ps(to, bits, converted);
  if constexpr (sizeof(Stored) == 4 && N == 16) return _mm512_mask_storeu_ps(to, bits, converted);
#endif
  constexpr std::uint32_t kAll = (1u << N) - 1;
  if ((bits & kAll) == kAll) return store(to, converted);
  Stored reals[N];
  store(reals, converted);
  for (bits &= kAll & 0x55555555; bits != 0; bits &= bits - 1)
    std::memcpy(to + std::countr_zero(bits), reals + std::countr_zero(bits), 2 * sizeof(Stored));
}

/// `store_by_subband` for the first `live` subbands, and for the users whose two bits are set.
template <class P, class Stored, class V = typename P::V>
COBEAM_INLINE void store_some_by_subband(Stored* to, Index stride, const V (&halves)[2], Index live,
                                         std::uint32_t bits) noexcept {
  if constexpr (P::kSubbands == 1) {
    store_some(to, halves[0], bits);
    store_some(to + kLanes<V>, halves[1], bits >> kLanes<V>);
  } else {
    Vector<typename P::Real, 2 * P::kUsers> subbands[P::kSubbands];
    std::memcpy(subbands, halves, sizeof halves);
    COBEAM_UNROLL
    for (int s = 0; s < P::kSubbands; ++s)
      if (s < live) store_some(to + s * stride, subbands[s], bits);
  }
}

}  // namespace cobeam
