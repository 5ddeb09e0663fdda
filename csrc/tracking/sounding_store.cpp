#include "tracking/sounding_store.hpp"

#include <algorithm>
#include <bit>
#include <numbers>

#include "kernels/beam_product.hpp"
#include "kernels/short_complex.hpp"

namespace cobeam {
namespace store_lanes {

constexpr int N = kWideBytes / 4;
using V = Vector<float, N>;
using W = Words<N>;

// The largest magnitude of a link becomes this, as does the sum of the magnitudes of its taps. That
// leaves room for rounding, and the sum of their products fits in 32 bits.
constexpr double kFullScale = 0.99 * 0x1p15;
// A link whose largest entry is below the first counts as zero, and beyond the second as infinite.
constexpr double kLeastPeak = 1e-25, kMostPeak = 1e25;
// The three phasors of a ramp, each as re and im.
constexpr Index kRampPlanes = 6;

/// One page of a filter. A tap t is held as (Re t, -Im t) and (Im t, Re t), so that each gives a
/// part of its product with a word. The sum of those is then scaled by `gain`.
struct FilterPage {
  W for_real[kTaps], for_imaginary[kTaps];
  V gain;
};

template <int Odd>
struct EverySecond {
  static constexpr int at(int lane) { return 2 * lane + Odd; }
};

COBEAM_INLINE Split<V>& split_at(float* planes, Index antenna) noexcept {
  return *reinterpret_cast<Split<V>*>(planes + 2 * antenna);
}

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

SoundingStore::SoundingStore(const Problem& problem)
    : problem_(problem),
      rows_(problem.tones * problem.rx),
      width_(round_up(problem.antennas(), store_lanes::N)),
      links_(round_up(problem.transmitters(), kLinkPadding)),
      groups_(*std::max_element(problem.group.begin(), problem.group.end()) + 1),
      tables_(problem, store_lanes::N),
      filter_size_(round_up(std::ssize(tables_.page_start) * Index{sizeof(store_lanes::FilterPage)},
                            kLineBytes) /
                   4),
      words_(problem.subbands * problem.users * kWindow * rows_ * width_, Pages::kHugeWhereFull),
      staged_(2 * problem.subbands * rows_ * width_, Pages::kSmall),
      peak_(width_),
      per_link_(store_lanes::kRampPlanes * links_ + kSlack),
      per_antenna_(store_lanes::kRampPlanes * width_),
      scale_(problem.transmitters()) {}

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

bool SoundingStore::stage(Channel h, Index columns, Index column, Index first, Index end) noexcept {
  using namespace store_lanes;
  const Index antennas = problem_.antennas(), rx = problem_.rx;
  const Index tone_reals = 2 * columns * rx * antennas, tones = (end - first) * problem_.tones;
  constexpr Index kTonesAhead = 6;
  std::fill_n(peak_.data(), width_, 0);
  h.from(column * rx * antennas).reals([&]<class T>(const T* reals) {
    float* to = staged_row(first, 0);
    for (Index tone = 0; tone < tones; ++tone, reals += tone_reals) {
      if (tone + kTonesAhead < tones)
        fetch(
            {reals + kTonesAhead * tone_reals, static_cast<Index>(2 * rx * antennas * sizeof(T))});
      for (Index r = 0; r < rx; ++r, to += 2 * width_)
        for (Index m = 0; m < antennas; m += N) {
          const T* from = reals + 2 * (r * antennas + m);
          T tail[2 * N];
          if (m + N > antennas) [[unlikely]] {
            std::fill(std::copy_n(from, 2 * (antennas - m), tail), tail + 2 * N, T{});
            from = tail;
          }
          const V a = load<V>(from), b = load<V>(from + N);
          const Split<V> z{shuffle<EverySecond<0>>(a, b), shuffle<EverySecond<1>>(a, b)};
          split_at(to, m) = z;
          // As integers, magnitudes keep their order, and a NaN is above them all.
          const auto bits = [](V x) { return reinterpret_cast<W>(x) & 0x7fffffff; };
          store(&peak_[m], at_least(at_least(bits(z.re), bits(z.im)), load<W>(&peak_[m])));
        }
    }
  });
  return find_scales();
}

bool SoundingStore::find_scales() noexcept {
  using namespace store_lanes;
  bool heard = false;
  for (Index b = 0; b < problem_.transmitters(); ++b) {
    const std::int32_t* first = &peak_[problem_.first_antenna[b]];
    const double peak =
        std::bit_cast<float>(*std::max_element(first, first + problem_.antennas(b)));
    if (!(peak < kMostPeak)) return false;
    scale_[b] = peak > kLeastPeak ? std::numbers::sqrt2 * peak / kFullScale : 0;
    heard |= scale_[b] > 0;
  }
  return heard;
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

void SoundingStore::keep(Band band, int plane, std::span<const PhaseRamp> ramps) noexcept {
  using namespace store_lanes;
  Complex phasors[3];
  for (Index b = 0; b < problem_.transmitters(); ++b) {
    if (b == 0 || problem_.group[b] != problem_.group[b - 1]) {
      const PhaseRamp& ramp = ramps[problem_.group[b]];
      phasors[0] = std::polar(1.0, -ramp.phase);
      phasors[1] = std::polar(1.0, -ramp.across);
      phasors[2] = std::polar(1.0, -ramp.within);
    }
    for (int i = 0; i < 3; ++i) {
      const Complex z = i > 0 ? phasors[i] : scale_[b] > 0 ? phasors[0] / scale_[b] : 0;
      per_link_[2 * i * links_ + b] = static_cast<float>(z.real());
      per_link_[(2 * i + 1) * links_ + b] = static_cast<float>(z.imag());
    }
  }
  const auto phasor = [&](int i, Index m) -> Split<V>& {
    return split_at(&per_antenna_[2 * i * width_], m);
  };
  for (Index m = 0; m < width_; m += N) {
    const auto spread = [&](int plane) {
      const float* page = &per_link_[plane * links_ + tables_.page_start[tables_.page[m / N]]];
      return permute(load<V>(page), load<W>(&tables_.place[m]));
    };
    for (int i = 0; i < 3; ++i) phasor(i, m) = {spread(2 * i), spread(2 * i + 1)};
  }
  constexpr Index kSubbandsAhead = 4;
  const Index rx = problem_.rx, width = width_, rows = rows_;
  for (Index f = band.first; f < band.end; ++f) {
    if (f + kSubbandsAhead < band.end)
      fetch({row(f + kSubbandsAhead, band.user, plane, 0), rows * width * 4});
    std::int32_t* const to = row(f, band.user, plane, 0);
    float* const from = staged_row(f, 0);
    for (Index m = 0; m < width; m += N) {
      Split<V> turn = phasor(0, m);
      phasor(0, m) = turn * phasor(1, m);
      for (Index within = 0; within < rows; turn = turn * phasor(2, m))
        for (Index r = 0; r < rx; ++r, ++within) {
          const Split<V> z = split_at(from + 2 * within * width, m) * turn;
          store(to + within * width + m, to_words(z.re, z.im));
        }
    }
  }
}

template <int Age>
void SoundingStore::add_covariance(Index user, const Window& window,
                                   std::span<const Index> subbands, double* out) const noexcept {
  using namespace store_lanes;
  if (Age >= window.count) return;
  Index offsets[Age + 1];
  for (int age = 0; age <= Age; ++age) offsets[age] = window.plane(age) * rows_ * width_;
  for (Index m = 0; m < width_; m += N) {
    Split<V> sums[Age + 1];
    for (Split<V>& sum : sums) sum = {V{}, V{}};
    for (const Index f : subbands)
      for (Index within = 0; within < rows_; ++within) {
        const std::int32_t* const words = row(f, user, 0, within) + m;
        const Split<V> older = from_words(load<W>(words + offsets[Age]));
        COBEAM_UNROLL
        for (int age = 0; age < Age; ++age) {
          const Split<V> newer = from_words(load<W>(words + offsets[age]));
          sums[age].re = sums[age].re + older.re * newer.re + older.im * newer.im;
          sums[age].im = sums[age].im + older.im * newer.re - older.re * newer.im;
        }
        sums[Age].re += squared(older);
      }
    float lanes[2 * (Age + 1)][N];
    std::memcpy(lanes, sums, sizeof sums);
    double* const first = out + 2 * pair_of(Age, 0) * links_;
    for (Index l = 0; l < N; ++l) {
      double* const to = first + tables_.transmitter[m + l];
      COBEAM_UNROLL
      for (int i = 0; i <= 2 * Age; ++i) to[i * links_] += lanes[i][l];
    }
  }
  if constexpr (Age + 1 < kWindow) add_covariance<Age + 1>(user, window, subbands, out);
}

void SoundingStore::covariance(Index user, const Window& window, std::span<const Index> subbands,
                               double* out) const noexcept {
  std::fill_n(out, 2 * kWindowPairs * links_, 0.0);
  add_covariance<0>(user, window, subbands, out);
  for (Index b = 0; b < problem_.transmitters(); ++b) {
    const double share =
        0x1p-32 / static_cast<double>(std::ssize(subbands) * rows_ * problem_.antennas(b));
    for (Index i = 0; i < 2 * kWindowPairs; ++i) out[i * links_ + b] *= share;
  }
}

template <int Rows>
COBEAM_INLINE void SoundingStore::combine_rows(Index subband, Index user, Index within,
                                               UserFilter filter, AntennaRun wanted,
                                               std::complex<float>* out,
                                               Prefetch& upcoming) const noexcept {
  using namespace store_lanes;
  const Index antennas = problem_.antennas(), rx = problem_.rx, width = width_;
  const auto* const pages = reinterpret_cast<const FilterPage*>(filter.filter);
  const std::int32_t *planes[kTaps], *const page = tables_.page.data(),
                                            *const place = tables_.place.data();
  find_planes(subband, user, filter.newest_plane, planes);
  float* to[Rows];
  COBEAM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    const Index tone = rx == 1 ? within + r : (within + r) / rx;
    to[r] = reinterpret_cast<float*>(
        out + ((tone * (problem_.users - 1) + user) * rx + within + r) * antennas);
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

void SoundingStore::combine(Index subband, const UserFilter* filters, AntennaRun wanted,
                            std::complex<float>* out, Upcoming upcoming) const noexcept {
  Prefetch ahead(upcoming);
  for (Index user = 0; user < problem_.users; ++user) {
    Index within = 0;
    for (; within + 2 <= rows_; within += 2)
      combine_rows<2>(subband, user, within, filters[user], wanted, out, ahead);
    if (within < rows_) combine_rows<1>(subband, user, within, filters[user], wanted, out, ahead);
  }
}

}  // namespace cobeam
