#include "tracking/sounding_store.hpp"

#include <algorithm>
#include <bit>
#include <numbers>

#include "kernels/beam_product.hpp"

namespace cobeam {
namespace store_lanes {

constexpr int N = kWideBytes / 4;
using V = Vector<float, N>;
using Words = Vector<std::int32_t, N>;
using Bits = Vector<std::uint32_t, N>;

// The largest magnitude of a link becomes this, which leaves room for rounding.
constexpr double kFullScale = 0.99 * 0x1p31;
// A link whose largest entry is below the first counts as zero, and beyond the second as infinite.
constexpr double kLeastPeak = 1e-25, kMostPeak = 1e25;
// The three phasors of a ramp, each as re and im.
constexpr Index kRampPlanes = 6;

/// The real part is the low half of a word. The imaginary part is the whole word, so that it takes
/// no instruction to unpack; `pack` allows for the low half in rounding it.
COBEAM_INLINE Split<V> unpack(const std::int32_t* from) noexcept {
  const Words word = load<Words>(from);
  return {__builtin_convertvector(reinterpret_cast<Words>(reinterpret_cast<Bits>(word) << 16), V),
          __builtin_convertvector(word, V)};
}

COBEAM_INLINE Words pack(Split<V> z) noexcept {
  const auto rounded = [](V x) {
    return reinterpret_cast<Bits>(__builtin_convertvector(x, Words)) + 0x8000;
  };
  const Bits low = rounded(z.re) >> 16;
  return reinterpret_cast<Words>(((rounded(z.im) - low) & 0xffff0000) | low);
}

template <int Odd>
struct EverySecond {
  static constexpr int at(int lane) { return 2 * lane + Odd; }
};

COBEAM_INLINE Split<V>& split_at(float* planes, Index antenna) noexcept {
  return *reinterpret_cast<Split<V>*>(planes + 2 * antenna);
}

/// Copies each transmitter's number to the lanes of its antennas, for one vector of antennas.
struct Spreader {
  Index first;
  Words lanes;

  COBEAM_INLINE V operator()(const float* per_link) const noexcept {
#if defined(__AVX2__) && !defined(__clang__)
    return __builtin_shuffle(load<V>(per_link + first), lanes);
#else
    V result;
    for (int l = 0; l < N; ++l) result[l] = per_link[first + lanes[l]];
    return result;
#endif
  }
};

/// sums[row] = taps on `Rows` neighbouring rows. planes[age] is the first of them.
template <int Rows>
COBEAM_INLINE void apply_taps(const std::int32_t* const (&planes)[kTaps], Index offset, Index width,
                              const float* taps, Index links, const Spreader& spread,
                              Split<V> (&sums)[Rows]) noexcept {
  COBEAM_UNROLL
  for (int age = 0; age < kTaps; ++age, taps += 2 * links) {
    const Split<V> tap{spread(taps), spread(taps + links)};
    COBEAM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const Split<V> x = unpack(planes[age] + offset + r * width);
      sums[r].re = (age == 0 ? V{} : sums[r].re) + tap.re * x.re - tap.im * x.im;
      sums[r].im = (age == 0 ? V{} : sums[r].im) + tap.re * x.im + tap.im * x.re;
    }
  }
}

}  // namespace store_lanes

SoundingStore::SoundingStore(const Problem& problem)
    : problem_(problem),
      rows_(problem.tones * problem.rx),
      width_(round_up(problem.antennas(), store_lanes::N)),
      links_(round_up(problem.transmitters(), kLinkPadding)),
      groups_(*std::max_element(problem.group.begin(), problem.group.end()) + 1),
      transmitter_(width_),
      lane_(width_),
      words_(problem.subbands * problem.users * kWindow * rows_ * width_, Pages::kHugeWhereFull),
      staged_(2 * problem.subbands * rows_ * width_, Pages::kSmall),
      peak_(width_),
      per_link_(store_lanes::kRampPlanes * links_ + kTapsSlack),
      per_antenna_(store_lanes::kRampPlanes * width_),
      scale_(problem.transmitters()) {
  for (Index m = 0, b = 0; m < width_; ++m) {
    b += m < problem.antennas() && m == problem.first_antenna[b + 1];
    transmitter_[m] = static_cast<std::int32_t>(b);
    lane_[m] = transmitter_[m] - transmitter_[m - m % store_lanes::N];
  }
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
          const auto bits = [](V x) { return reinterpret_cast<Words>(x) & 0x7fffffff; };
          store(&peak_[m], at_least(at_least(bits(z.re), bits(z.im)), load<Words>(&peak_[m])));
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

void SoundingStore::correlate(Index user, const Window& window, const float* taps,
                              std::span<const Index> subbands, Complex* sums) noexcept {
  using namespace store_lanes;
  const Index tones = problem_.tones, count = std::ssize(subbands);
  std::fill_n(sums, groups_ * count * tones, Complex{});
  for (const Index f : subbands) fetch({row(f, user, 0, 0), kWindow * rows_ * width_ * 4});
  for (Index i = 0; i < count; ++i) {
    const std::int32_t* planes[kTaps];
    for (int age = 0; age < kTaps; ++age)
      planes[age] = row(subbands[i], user, window.plane(age), 0);
    for (Index within = 0; within < rows_; ++within) {
      Complex* const sum = sums + i * tones + within / problem_.rx;
      Split<V> all{V{}, V{}};
      for (Index m = 0; m < width_; m += N) {
        Split<V> expected[1];
        apply_taps<1>(planes, within * width_ + m, width_, taps, links_,
                      {transmitter_[m], load<Words>(&lane_[m])}, expected);
        const Split<V> product =
            split_at(staged_row(subbands[i], within), m) * conjugate(expected[0]);
        all = all + product;
        for (Index l = 0; groups_ > 1 && l < N; ++l)
          sum[problem_.group[transmitter_[m + l]] * count * tones] +=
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
    const Spreader spread{transmitter_[m], load<Words>(&lane_[m])};
    for (int i = 0; i < 3; ++i)
      phasor(i, m) = {spread(&per_link_[2 * i * links_]), spread(&per_link_[(2 * i + 1) * links_])};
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
        for (Index r = 0; r < rx; ++r, ++within)
          store(to + within * width + m, pack(split_at(from + 2 * within * width, m) * turn));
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
        const Split<V> older = unpack(words + offsets[Age]);
        COBEAM_UNROLL
        for (int age = 0; age < Age; ++age) {
          const Split<V> newer = unpack(words + offsets[age]);
          sums[age].re = sums[age].re + older.re * newer.re + older.im * newer.im;
          sums[age].im = sums[age].im + older.im * newer.re - older.re * newer.im;
        }
        sums[Age].re += squared(older);
      }
    float lanes[2 * (Age + 1)][N];
    std::memcpy(lanes, sums, sizeof sums);
    double* const first = out + 2 * pair_of(Age, 0) * links_;
    for (Index l = 0; l < N; ++l) {
      double* const to = first + transmitter_[m + l];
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
        1 / static_cast<double>(std::ssize(subbands) * rows_ * problem_.antennas(b));
    for (Index i = 0; i < 2 * kWindowPairs; ++i) out[i * links_ + b] *= share;
  }
}

void SoundingStore::combine(Index subband, Index user, int newest_plane, const float* taps,
                            AntennaRun wanted, std::complex<float>* out,
                            Prefetch& upcoming) const noexcept {
  using namespace store_lanes;
  const Index antennas = problem_.antennas(), rx = problem_.rx, width = width_, links = links_;
  const Index rows = rows_, tone_entries = problem_.tone_entries(),
              end = wanted.first + wanted.count;
  const std::int32_t *planes[kTaps], *const ring = row(subband, user, 0, 0);
  COBEAM_UNROLL
  for (int age = 0; age < kTaps; ++age)
    planes[age] = ring + (newest_plane - age + (newest_plane < age ? kWindow : 0)) * rows * width;
  Prefetch ahead = upcoming;
  const auto combine_rows = [&]<int Rows>(Index within) __attribute__((always_inline)) {
    float* to[Rows];
    COBEAM_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const Index tone = rx == 1 ? within + r : (within + r) / rx;
      to[r] = reinterpret_cast<float*>(out + tone * tone_entries +
                                       (user * rx + within + r - tone * rx) * antennas);
    }
    for (Index m = wanted.first & -N; m < end; m += N) {
      Split<V> sums[Rows];
      apply_taps<Rows>(planes, within * width + m, width, taps, links,
                       {transmitter_[m], load<Words>(&lane_[m])}, sums);
      ahead.step<(N + 7) / 8>();
      COBEAM_UNROLL
      for (int r = 0; r < Rows; ++r) {
        V halves[2];
        interleave<Packing<float, N, 1>>(sums[r], halves);
        if (m + N <= antennas) [[likely]] {
          store(to[r] + 2 * m, halves[0]);
          store(to[r] + 2 * m + N, halves[1]);
        } else {
          const V tail[2] = {halves[0], halves[1]};
          std::memcpy(to[r] + 2 * m, tail, 2 * (antennas - m) * sizeof(float));
        }
      }
    }
  };
  Index within = 0;
  for (; within + 2 <= rows; within += 2) combine_rows.template operator()<2>(within);
  if (within < rows) combine_rows.template operator()<1>(within);
  upcoming = ahead;
}

}  // namespace cobeam
