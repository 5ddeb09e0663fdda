#include "tracking/link_models.hpp"

namespace cobeam::tracking {
namespace {

// Cycles per period: the half width of the spectrum that a new user is expected to have, and the
// share of the whole that it is given beyond half a cycle.
constexpr double kFirstWidth = 0.01, kFirstAliases = 1e-8;
constexpr Index kSampledRows = 24;  // tones x rx, on which a covariance is measured
// The running covariance holds as many windows as give a link this many samples, within bounds.
constexpr double kWantedSamples = 512, kLeastWindows = 4, kMostWindows = 32;
// With fewer samples than this, a step goes only that share of the way.
constexpr double kTrustedSamples = 80;
// Noise cannot be told from a channel that changes too fast. It gets at most this share of the
// strongest link, so that such a channel shows as error.
constexpr float kMostNoise = 0.25f;
constexpr int kLinkSteps = 2;

constexpr int row_of(int older, int newer) noexcept { return 2 * (older * kTaps + newer); }

}  // namespace

LinkModels::LinkModels(const Geometry& geometry)
    : geometry_(geometry),
      words_(geometry.columns * geometry.tones * kTaps, Pages::kSmall),
      missing_(geometry.problem.subbands * geometry.padded_links, Pages::kSmall),
      lanes_(divide_up(geometry.links, N), Pages::kSmall),
      power_(geometry, 1) {}

void LinkModels::start(const float* power, float noise) noexcept {
  estimates_noise_ = noise < 0;
  noise_ = std::max(noise, 0.0f);
  PerLine<float> shape;
  for (int line = -kReach; line <= kReach; ++line) {
    const double width = line / (kFirstWidth * kLinesPerCycle);
    shape[line] =
        static_cast<float>(std::abs(line) <= kHalfCycle ? 1 / (1 + width * width) : kFirstAliases);
  }
  for (Index link = 0; link < geometry_.links; link += N) {
    const V sounded = load<V>(power + link), signal = at_least(sounded - noise_, sounded / 10);
    const V unit = signal / shape.total();
    for (int line = -kReach; line <= kReach; ++line) spectrum(link)[line] = unit * shape[line];
    store(power_[0] + link, signal);
  }
  samples_ = averaged_.count = turn_ = 0;
}

/// Sums older * conj(newer) over some tones, which it counts, into `work.sums`.
Index LinkModels::measure(const Part& part, int size, Workspace& work) noexcept {
  const Index stride = divide_up(part.tones * geometry_.problem.rx, kSampledRows) | 1;
  const Index first = turn_++ % std::min(stride, part.tones);
  const Index count = divide_up(part.tones - first, stride);
  work.sums.clear();
  Z values[kSampledRows][kTaps];
  for (Index column = 0; column < geometry_.columns; ++column) {
    for (Index i = 0; i < count; ++i) {
      const W* ring = soundings(column, part.first_tone + first + i * stride);
      for (int age = 0; age < size; ++age)
        values[i][age] = unpacked(ring[part.history.tap_place(age)]);
    }
    for (int older = 0; older < size; ++older)
      for (int newer = 0; newer <= older; ++newer) {
        Z sum{};
        for (Index i = 0; i < count; ++i)
          sum = sum + values[i][older] * conjugate(values[i][newer]);
        geometry_.collect(sum.re, column, work.sums[row_of(older, newer)]);
        if (newer < older) geometry_.collect(sum.im, column, work.sums[row_of(older, newer) + 1]);
      }
  }
  return count;
}

void LinkModels::newest(const Part& part, Z* out) const noexcept {
  const int place = part.history.tap_place(0);
  for (Index column = 0; column < geometry_.columns; ++column)
    for (Index f = part.first_tone; f < part.first_tone + part.tones; ++f)
      out[column * geometry_.tones + f] = unpacked(soundings(column, f)[place]);
}

void LinkModels::keep(const Part& part, Workspace& work) noexcept {
  const History& history = part.history;
  for (Index column = 0; column < geometry_.columns; ++column)
    for (Index f = part.first_tone; f < part.first_tone + part.tones; ++f)
      soundings(column, f)[history.tap_place(0)] =
          packed(work.sounded[column * geometry_.tones + f]);
  const int size = std::min(history.count, kTaps);
  // A part that is new to a user has less to teach than the others have taught.
  if (size < 2 || size < averaged_.count - 1) return;

  const Index tones = measure(part, size, work);
  const double samples =
      static_cast<double>(tones * geometry_.problem.rx * geometry_.problem.antennas()) /
      static_cast<double>(geometry_.links);
  if (size != averaged_.count || !history.is_spaced_like(averaged_, 0, size)) samples_ = 0;
  averaged_ = history;
  averaged_.count = size;
  const double windows = std::clamp(kWantedSamples / samples, kLeastWindows, kMostWindows);
  samples_ = samples_ * (1 - 1 / windows) + samples;
  const auto share = static_cast<float>(samples / samples_);
  for (Index link = 0; link < geometry_.links; link += N) {
    V weight{};
    for (Index b = link; b < std::min(link + N, geometry_.links); ++b)
      weight[b - link] = share / static_cast<float>(tones * geometry_.pairs(b));
    for (int older = 0; older < size; ++older)
      for (int newer = 0; newer <= older; ++newer) {
        Z& mean = lanes_[link / N].covariance.entries[older][newer];
        const Z sum{load<V>(work.sums[row_of(older, newer)] + link),
                    load<V>(work.sums[row_of(older, newer) + 1] + link)};
        mean = scaled(mean, splat<V>(1 - share)) + scaled(sum, weight);
      }
  }
}

void LinkModels::fit(const Part& part, std::int64_t period, Workspace& work) noexcept {
  if (averaged_.count < 2) return;
  work.of_links.set(averaged_, averaged_.count, period);
  const auto pace = static_cast<float>(std::min(samples_ / kTrustedSamples, 1.0));
  float lowest = std::numeric_limits<float>::max(), strongest = 0;
  for (Index link = 0; link < geometry_.links; link += N) {
    Lanes& own = lanes_[link / N];
    const V newest = own.covariance.entries[0][0].re;
    const auto is_heard = ((load<W>(missing(part) + link) & 1) == 0) & (newest > 0);
    const V valley = fit_spectrum(own.spectrum, work.of_links, own.covariance,
                                  {splat<V>(noise_), is_heard ? splat<V>(pace) : V{}, kLinkSteps});
    store(power_[0] + link, own.spectrum.total());
    for (int l = 0; l < N; ++l) {
      if (is_heard[l]) lowest = std::min(lowest, valley[l]);
      strongest = std::max(strongest, newest[l]);
    }
  }
  if (estimates_noise_)
    noise_ = std::lerp(noise_, std::clamp(lowest, 0.0f, kMostNoise * strongest), pace);
}

void LinkModels::design(const Part& part, const Horizons& horizons,
                        Workspace& work) const noexcept {
  for (Index link = 0; link < geometry_.links; link += N) {
    Filter filters[kMostAnchors];
    wiener_filters(spectrum(link), horizons, splat<V>(noise_), load<W>(missing(part) + link),
                   filters);
    for (int a = 0; a < horizons.count; ++a) {
      for (int age = 0; age < kTaps; ++age) {
        store(work.taps[row_of(a, age)] + link, filters[a].taps[age].re);
        store(work.taps[row_of(a, age) + 1] + link, filters[a].taps[age].im);
      }
      store(work.error[a] + link, filters[a].error);
      store(work.gain[a] + link, filters[a].gain);
    }
  }
}

template <int Anchors>
void LinkModels::filter_at(const Part& part, Index column, int first, const Workspace& work, Z* out,
                           Index stride) const noexcept {
  Z taps[kTaps][Anchors];  // by the place in the ring
  for (int a = 0; a < Anchors; ++a) {
    const V shrinkage = geometry_.spread(work.shrinkage[first + a], column);
    for (int age = 0; age < kTaps; ++age)
      taps[part.history.tap_place(age)][a] =
          scaled({geometry_.spread(work.taps[row_of(first + a, age)], column),
                  geometry_.spread(work.taps[row_of(first + a, age) + 1], column)},
                 shrinkage);
  }
  for (Index f = 0; f < part.tones; ++f) {
    const W* ring = soundings(column, part.first_tone + f);
    Z sums[Anchors] = {};
    COBEAM_UNROLL
    for (int place = 0; place < kTaps; ++place) {
      const Z x = unpacked(ring[place]);
      COBEAM_UNROLL
      for (int a = 0; a < Anchors; ++a) sums[a] = multiply_add(sums[a], taps[place][a], x);
    }
    COBEAM_UNROLL
    for (int a = 0; a < Anchors; ++a) out[(first + a) * stride + f] = sums[a];
  }
}

void LinkModels::filter(const Part& part, Index column, int anchors, const Workspace& work, Z* out,
                        Index stride) const noexcept {
  if (anchors == 1) return filter_at<1>(part, column, 0, work, out, stride);
  if (anchors >= 4) filter_at<4>(part, column, 0, work, out, stride);
  if (anchors != 4) filter_at<2>(part, column, anchors - 2, work, out, stride);
}

}  // namespace cobeam::tracking
