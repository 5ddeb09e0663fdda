// The recent soundings of all users, and the kernels that pass over them.
//
// A forecast reads five soundings in every slot, so they are kept small: a coefficient is a pair of
// 16-bit integers, on a scale of its own for each sounding of each link.
#pragma once

#include <span>

#include "kernels/complex.hpp"
#include "model/problem.hpp"
#include "runtime/buffer.hpp"
#include "tracking/link_tables.hpp"
#include "tracking/window.hpp"

namespace cobeam {

/// A sounding's phase at a subband and a tone is phase + subband * across + tone * within, where
/// subbands count from the first of those in question.
struct PhaseRamp {
  double phase = 0, across = 0, within = 0;
};

/// Some neighbouring subbands of one user.
struct Band {
  Index user, first, end;
};

/// After construction, no member allocates.
class SoundingStore {
 public:
  /// `problem` must outlive it.
  explicit SoundingStore(const Problem& problem);

  Index padded_links() const noexcept { return links_; }

  /// A *filter* is taps in the form that the kernels read. It takes this many words, and starts on
  /// a cache line.
  Index filter_size() const noexcept { return filter_size_; }
  /// From taps (kTaps, re/im, padded transmitters) by age, each times its sounding's scale[age][]
  /// and a factor[] for the link. The arrays are followed by kSlack further numbers.
  void make_filter(const float* taps, const float* const (&scales)[kTaps], const float* factor,
                   std::int32_t* filter) const noexcept;
  static constexpr Index kSlack = 16;

  /// Takes one user's new sounding in, from (subbands, tones, `columns` users, rx, antennas). False
  /// if it is not finite, or all zero. It is then *staged*, until the next.
  bool stage(Channel h, Index columns, Index column, Index first, Index end) noexcept;
  /// Per transmitter, what 1 stands for in the integers of the staged sounding.
  std::span<const double> staged_scale() const noexcept { return scale_; }

  /// sums[group][i][tone] = the sum of staged * conj(the filtered window) over the group's
  /// antennas, on subbands[i].
  void correlate(Index user, const Window& window, const std::int32_t* filter,
                 std::span<const Index> subbands, Complex* sums) noexcept;

  /// Stores a band of the staged sounding, with each sync group's ramp taken out.
  void keep(Band band, int plane, std::span<const PhaseRamp> ramps) noexcept;

  /// The mean of older * conj(newer) over each link's integers on these subbands, as
  /// (`pair_of` the ages, re/im, padded transmitters).
  void covariance(Index user, const Window& window, std::span<const Index> subbands,
                  double* out) const noexcept;

  struct UserFilter {
    const std::int32_t* filter;
    std::int32_t user, newest_plane;
  };

  /// Writes one subband's channel, with a user for each filter, while fetching `upcoming`. Threads
  /// may do this at once.
  void combine(Index subband, std::span<const UserFilter> filters, AntennaRun wanted,
               std::complex<float>* out, Upcoming upcoming) const noexcept;

  /// Where a subband starts, and how far from there a user's soundings on it or a later one lie.
  const void* memory_of(Index subband) const noexcept { return row(subband, 0, 0, 0); }
  Piece piece_of(Index later_subbands, Index user) const noexcept {
    const Index bytes = kWindow * rows_ * width_ * 4;
    return {(later_subbands * problem_.users + user) * bytes, bytes};
  }

 private:
  std::int32_t* row(Index subband, Index user, int plane, Index within) const noexcept {
    return &words_[(((subband * problem_.users + user) * kWindow + plane) * rows_ + within) *
                   width_];
  }
  float* staged_row(Index subband, Index within) const noexcept {
    return &staged_[(subband * rows_ + within) * 2 * width_];
  }
  bool find_scales() noexcept;
  void find_planes(Index subband, Index user, int newest_plane,
                   const std::int32_t* (&planes)[kTaps]) const noexcept;
  template <int Rows>
  void combine_rows(Index subband, Index within, UserFilter filter, Index users, AntennaRun wanted,
                    std::complex<float>* out, Prefetch& upcoming) const noexcept;
  template <int Age>
  void add_covariance(Index user, const Window& window, std::span<const Index> subbands,
                      double* out) const noexcept;

  const Problem& problem_;
  const Index rows_;           // of one user on one subband: tones x rx
  const Index width_, links_;  // antennas and transmitters, both padded
  const Index groups_;
  const LinkTables tables_;
  const Index filter_size_;
  Buffer<std::int32_t> words_;            // (subbands, users, planes, rows, antennas)
  Buffer<float> staged_;                  // (subbands, rows, vectors, re/im, lanes)
  Buffer<std::int32_t> peak_;             // per antenna, the bits of the largest staged magnitude
  Buffer<float> per_link_, per_antenna_;  // scratch
  std::vector<double> scale_;
};

}  // namespace cobeam
