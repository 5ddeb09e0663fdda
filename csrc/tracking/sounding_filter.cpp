// Filters on the stored soundings: h = the sum over ages of tap * sounding, for each link.
#include <algorithm>

#include "kernels/beam_product.hpp"
#include "tracking/sounding_store.hpp"
#include "tracking/store_lanes.hpp"

namespace cobeam {
namespace store_lanes {

/// sums[row] = the filter on one vector of antennas in `Rows` neighbouring rows, which lie `offset`
/// and `width` words on from planes[age].
template <int Rows>
COBEAM_INLINE void apply_filter(const FilterPage& page, W places,
                                const std::int32_t* const (&planes)[kTaps], Index offset,
                                Index width, Split<V> (&sums)[Rows]) noexcept {
  W re[Rows] = {}, im[Rows] = {};
  COBEAM_UNROLL
  for (int age = 0; age < kTaps; ++age) {
    const W for_real = permute(page.for_real[age], places);
    const W for_imaginary = permute(page.for_imaginary[age], places);
    COBEAM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const W x = load<W>(planes[age] + (offset + r * width));
      re[r] += multiply_pairs(x, for_real);
      im[r] += multiply_pairs(x, for_imaginary);
    }
  }
  const V gain = permute(page.gain, places);
  COBEAM_UNROLL
  for (int r = 0; r < Rows; ++r)
    sums[r] = {__builtin_convertvector(re[r], V) * gain, __builtin_convertvector(im[r], V) * gain};
}

}  // namespace store_lanes

void SoundingStore::make_filter(const float* taps, const float* const (&scales)[kTaps],
                                const float* factor, std::int32_t* filter) const noexcept {
  using namespace store_lanes;
  auto* page = reinterpret_cast<FilterPage*>(filter);
  for (const Index first : tables_.page_start) {
    Split<V> scaled_taps[kTaps];
    V total{};
    for (int age = 0; age < kTaps; ++age) {
      const float* tap = taps + 2 * age * links_ + first;
      const Split<V> z =
          scaled({load<V>(tap), load<V>(tap + links_)}, load<V>(scales[age] + first));
      total += at_least(z.re, -z.re) + at_least(z.im, -z.im);
      scaled_taps[age] = z;
    }
    constexpr float kLeastTotal = 1e-33f;  // so that the scale below is finite
    const auto usable = (total > kLeastTotal) & (total < std::numeric_limits<float>::max());
    const V up = static_cast<float>(kFullScale) / total;
    for (int age = 0; age < kTaps; ++age) {
      const V re = usable ? scaled_taps[age].re * up : V{},
              im = usable ? scaled_taps[age].im * up : V{};
      page->for_real[age] = to_words(re, -im);
      page->for_imaginary[age] = to_words(im, re);
    }
    page++->gain = usable ? load<V>(factor + first) / up : V{};
  }
}

COBEAM_INLINE void SoundingStore::find_planes(Index subband, Index user, int newest_plane,
                                              const std::int32_t* (&planes)[kTaps]) const noexcept {
  const Index size = rows_ * width_;
  const std::int32_t *const ring = row(subband, user, 0, 0), *plane = ring + newest_plane * size;
  COBEAM_UNROLL
  for (int age = 0; age < kTaps;
       ++age, plane = (plane == ring ? ring + kWindow * size : plane) - size)
    planes[age] = plane;
}

void SoundingStore::correlate(Index user, const Window& window, const std::int32_t* filter,
                              std::span<const Index> subbands, Complex* sums) noexcept {
  using namespace store_lanes;
  const Index tones = problem_.tones, count = std::ssize(subbands);
  const auto* const pages = reinterpret_cast<const FilterPage*>(filter);
  std::fill_n(sums, groups_ * count * tones, Complex{});
  for (const Index f : subbands) fetch({row(f, user, 0, 0), kWindow * rows_ * width_ * 4});
  for (Index i = 0; i < count; ++i) {
    const std::int32_t* planes[kTaps];
    find_planes(subbands[i], user, window.newest_plane, planes);
    for (Index within = 0; within < rows_; ++within) {
      Complex* const sum = sums + i * tones + within / problem_.rx;
      Split<V> all{V{}, V{}};
      for (Index m = 0; m < width_; m += N) {
        Split<V> expected[1];
        apply_filter<1>(pages[tables_.page[m / N]], load<W>(&tables_.place[m]), planes,
                        within * width_ + m, width_, expected);
        const Split<V> product =
            split_at(staged_row(subbands[i], within), m) * conjugate(expected[0]);
        all = all + product;
        for (Index l = 0; groups_ > 1 && l < N; ++l)
          sum[problem_.group[tables_.transmitter[m + l]] * count * tones] +=
              Complex(product.re[l], product.im[l]);
      }
      using Lanes = Packing<float, N, 1>;
      if (groups_ == 1)
        *sum += Complex(Lanes::sum_over_users(all.re)[0], Lanes::sum_over_users(all.im)[0]);
    }
  }
}

/// `out` starts at this user, who is one of `users`.
template <int Rows>
COBEAM_INLINE void SoundingStore::combine_rows(Index subband, Index within, UserFilter filter,
                                               Index users, AntennaRun wanted,
                                               std::complex<float>* out,
                                               Prefetch& upcoming) const noexcept {
  using namespace store_lanes;
  const Index antennas = problem_.antennas(), rx = problem_.rx, width = width_;
  const auto* const pages = reinterpret_cast<const FilterPage*>(filter.filter);
  const std::int32_t *planes[kTaps], *const page = tables_.page.data(),
                                            *const place = tables_.place.data();
  find_planes(subband, filter.user, filter.newest_plane, planes);
  float* to[Rows];
  COBEAM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    const Index tone = rx == 1 ? within + r : (within + r) / rx;
    to[r] = reinterpret_cast<float*>(out + (tone * (users - 1) * rx + within + r) * antennas);
  }
  COBEAM_UNROLL
  for (const std::int32_t*& plane : planes) plane = opaque(plane + within * width);
  for (Index m = wanted.first & -N, end = wanted.first + wanted.count; m < end; m += N) {
    Split<V> sums[Rows];
    apply_filter<Rows>(pages[page[static_cast<std::size_t>(m) / N]], load<W>(place + m), planes, m,
                       width, sums);
    upcoming.step<(N + 7) / 8>();
    COBEAM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      V halves[2];
      interleave<Packing<float, N, 1>>(sums[r], halves);
      if (m + N <= antennas) [[likely]] {
        store(to[r] + 2 * m, halves[0]);
        store(to[r] + 2 * m + N, halves[1]);
      } else {
        const std::uint32_t bits = (1u << 2 * (antennas - m)) - 1;
        store_some(to[r] + 2 * m, halves[0], bits);
        if (bits >> N) store_some(to[r] + 2 * m + N, halves[1], bits >> N);
      }
    }
  }
}

void SoundingStore::combine(Index subband, std::span<const UserFilter> filters, AntennaRun wanted,
                            std::complex<float>* out, Upcoming upcoming) const noexcept {
  Prefetch ahead(upcoming);
  const Index users = std::ssize(filters);
  for (const UserFilter filter : filters) {
    Index within = 0;
    for (; within + 2 <= rows_; within += 2)
      combine_rows<2>(subband, within, filter, users, wanted, out, ahead);
    if (within < rows_) combine_rows<1>(subband, within, filter, users, wanted, out, ahead);
    out += problem_.rx * problem_.antennas();
  }
}

}  // namespace cobeam
