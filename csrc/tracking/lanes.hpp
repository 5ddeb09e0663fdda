// The vectors in which the tracker works. Their width depends on the instruction set, so only the
// tracker's own sources may include this.
#pragma once

#include <vector>

#include "kernels/complex.hpp"
#include "kernels/packing.hpp"
#include "kernels/short_complex.hpp"
#include "model/problem.hpp"
#include "runtime/buffer.hpp"

namespace cobeam::tracking {

constexpr int N = kWideBytes / 4;
using V = Vector<float, N>;
using W = Words<N>;
using Z = Split<V>;

constexpr float kTiny = 1e-30f;  // keeps a quotient finite

COBEAM_INLINE Z in_all_lanes(Complex z) noexcept {
  return {splat<V>(z.real()), splat<V>(z.imag())};
}
COBEAM_INLINE V magnitude(V x) noexcept { return at_least(x, -x); }
/// Re(a conj(b))
COBEAM_INLINE V dot(Z a, Z b) noexcept { return a.re * b.re + a.im * b.im; }
/// Quicker than `sum_lanes`, which adds them one by one in double precision.
COBEAM_INLINE float sum_of(V x) noexcept { return Packing<float, N, 1>::sum_over_users(x)[0]; }

struct Deinterleave {
  template <int Odd>
  struct Half {
    static constexpr int at(int lane) { return 2 * lane + Odd; }
  };
};

/// From two vectors of interleaved complex numbers.
COBEAM_INLINE Z deinterleaved(V first, V second) noexcept {
  return {shuffle<Deinterleave::Half<0>>(first, second),
          shuffle<Deinterleave::Half<1>>(first, second)};
}

// Stored soundings take a word each: 13 bits for either part, and 6 for an exponent that they
// share. That keeps a value from 2^-38 to 2^24 to within -70 dB.
constexpr int kLeastExponent = 127 - 38, kMantissaBits = 11;

COBEAM_INLINE W packed(Z z) noexcept {
  const V largest = at_least(magnitude(z.re), magnitude(z.im)) * 1.001f;  // for rounding up
  const W exponent = at_most(at_least(reinterpret_cast<W>(largest) >> 23, W{} + kLeastExponent),
                             W{} + kLeastExponent + 63);
  const V up = reinterpret_cast<V>((2 * 127 + kMantissaBits - exponent) << 23);
  using Bits = Vector<std::uint32_t, N>;
  const Bits words = reinterpret_cast<Bits>(to_words(z.re * up, z.im * up));
  return reinterpret_cast<W>(words << 19 | (words >> 10 & 0x7ffc0)) | (exponent - kLeastExponent);
}

COBEAM_INLINE Z unpacked(W words) noexcept {
  const V down = reinterpret_cast<V>(((words & 63) + (kLeastExponent - kMantissaBits)) << 23);
  const W lower = reinterpret_cast<W>(reinterpret_cast<Vector<std::uint32_t, N>>(words) << 13);
  return {__builtin_convertvector(words >> 19, V) * down,
          __builtin_convertvector(lower >> 19, V) * down};
}

/// The sizes of one user's channel. A *link* is the user and one transmitter, and a *column* is one
/// vector of transmit antennas, as one of the user's antennas hears them.
class Geometry {
 public:
  explicit Geometry(const Problem& problem)
      : problem(problem),
        tones(problem.subbands * problem.tones),
        vectors(divide_up(problem.antennas(), N)),
        columns(vectors * problem.rx),
        links(problem.transmitters()),
        padded_links(round_up(links, N) + N),
        groups(std::ranges::max(problem.group) + 1) {
    for (Index m = 0, b = 0; m < vectors * N; ++m) {
      b += m < problem.antennas() && m == problem.first_antenna[b + 1];
      link_of_.push_back(static_cast<std::int32_t>(b));
    }
    for (Index b = 0; b < links; ++b) most_pairs = std::max(most_pairs, pairs(b));
  }

  /// Of a transmit and a receive antenna.
  Index pairs(Index link) const noexcept { return problem.antennas(link) * problem.rx; }
  Index link_at(Index column, int lane) const noexcept {
    return link_of_[column % vectors * N + lane];
  }

  /// Which of N links, from `first` on, are in a sync group.
  W members(Index group, Index first) const noexcept {
    W mask{};
    for (Index b = first; b < std::min(first + N, links); ++b)
      mask[b - first] = -(problem.group[b] == group);
    return mask;
  }

  /// Gives each lane of a column its link's number.
  COBEAM_INLINE V spread(const float* per_link, Index column) const noexcept {
    const std::int32_t* own = &link_of_[column % vectors * N];
    return permute(load<V>(per_link + *own), load<W>(own) - *own);
  }
  /// Adds each lane of a column to its link's number.
  COBEAM_INLINE void collect(V x, Index column, float* per_link) const noexcept {
    const std::int32_t* own = &link_of_[column % vectors * N];
    for (int l = 0; l < N; ++l) per_link[own[l]] += x[l];
  }

  const Problem& problem;
  const Index tones;  // of the whole carrier
  const Index vectors, columns, links, padded_links, groups;
  Index most_pairs = 0;

 private:
  std::vector<std::int32_t> link_of_;
};

/// Rows that have a number for each link.
class LinkRows {
 public:
  LinkRows(const Geometry& geometry, Index rows)
      : stride_(geometry.padded_links), values_(rows * stride_) {}

  float* operator[](Index row) noexcept { return &values_[row * stride_]; }
  const float* operator[](Index row) const noexcept { return &values_[row * stride_]; }
  void clear() noexcept { std::ranges::fill(values_, 0.0f); }

 private:
  Index stride_;
  std::vector<float> values_;
};

}  // namespace cobeam::tracking
