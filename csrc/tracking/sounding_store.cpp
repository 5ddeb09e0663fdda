// Taking soundings in, and measuring their covariance.
#include "tracking/sounding_store.hpp"

#include <algorithm>
#include <bit>
#include <numbers>

#include "tracking/store_lanes.hpp"

namespace cobeam {
namespace store_lanes {

// A link whose largest entry is below the first counts as zero, and beyond the second as infinite.
constexpr double kLeastPeak = 1e-25, kMostPeak = 1e25;
// The three phasors of a ramp, each as re and im.
constexpr Index kRampPlanes = 6;

template <int Odd>
struct EverySecond {
  static constexpr int at(int lane) { return 2 * lane + Odd; }
};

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

}  // namespace cobeam
