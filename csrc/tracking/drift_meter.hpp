// Each line's Doppler shift, as the drift of its delay gives it (docs/tracking.md, "Aliases").
#pragma once

#include "tracking/delay_cells.hpp"

namespace cobeam::tracking {

constexpr double kUsualWidth = 1.44e6 / 3.5e9;  // of a subband, over the carrier's frequency
constexpr float kScatterShare = 0.3f;           // of a shift's scatter, that counts as its variance
constexpr Index kMostPairs = 4;                 // of antennas, whose drift is measured
constexpr double kTaperSpans = 1.5;  // histories, over which the taper in time is half a cosine

template <int Shift>
struct Shifted {
  static constexpr int at(int lane) { return lane + Shift; }
};

/// The cells `Shift` delays later than those of x[1], which lies between x[0] and x[2].
template <int Shift>
COBEAM_INLINE Z later(const W (&x)[3]) noexcept {
  if constexpr (Shift > 0)
    return unpacked(shuffle<Shifted<Shift>>(x[1], x[2]));
  else
    return unpacked(shuffle<Shifted<N + Shift>>(x[0], x[1]));
}

/// A path's Doppler shift is proportional to frequency, so its phase has a term in time x frequency
/// that does not alias. With X the transform over both, and n and f marking a factor of time or
/// frequency in it, that term is the imaginary part of X_nf / X - X_n X_f / X^2. Its scatter says
/// how far to trust it. Sums and differences of neighbouring delays stand for a taper, and for f.
class DriftMeter {
 public:
  DriftMeter(const Geometry& geometry, const Part& part, std::int64_t period, Lags& lags) noexcept
      : geometry_(geometry), part_(part), lags_(lags), count_(part.history.count) {
    const History& history = part.history;
    const double span = static_cast<double>(history.slots[0] - history.slots[count_ - 1]) / period;
    double weight = 0, moment = 0;
    lags.clear(true);
    for (int age = 0; age < count_; ++age) {
      const double lag = static_cast<double>(history.slots[age] - history.slots[0]) / period;
      const double time = lag + span / 2,
                   taper = std::cos(std::numbers::pi * time / (kTaperSpans * span));
      lags.add(lag);
      taper_[age] = static_cast<float>(taper);
      time_[age] = static_cast<float>(time);
      weight += taper;
      moment += taper * time * time;
    }
    double even = 0, odd = 0;
    const Complex step = std::polar(1.0, kTurn / static_cast<double>(delays_for(part.tones)));
    Complex turn = std::pow(step, -static_cast<double>(part.tones / 2));
    for (Index f = -part.tones / 2; f < part.tones - part.tones / 2;
         ++f, turn = times(turn, step)) {
      even += turn.real();
      odd += static_cast<double>(f) * 2 * turn.real() * turn.imag();
    }
    unit_ = static_cast<float>(kTurn * kUsualWidth / geometry.problem.tones * moment / weight *
                               odd / even);
  }

  /// `near` are the block before, the block itself and the block after; a neighbour may be null.
  void measure(const DelayCells& cells, const Block* const (&near)[3], Drift& out) const noexcept {
    const Block& block = *near[1];
    const Index pairs = geometry_.pairs(block.link), stride = divide_up(pairs, kMostPairs);
    const V scale =
        inverse_root((block.spectrum.total() + kTiny) * static_cast<float>(count_ * count_));
    V strength[kLinesPerCycle] = {}, mixed[kLinesPerCycle] = {}, scatter[kLinesPerCycle] = {};
    float largest = std::numeric_limits<float>::max();
    for (int l = 0; l < N; ++l) largest = std::min(largest, scale[l]);
    for (Index pair = 0; pair < pairs; pair += stride) {
      Z series[8][kHistory];  // X, X_n, X_f and X_nf, each also times -j
      for (int age = 0; age < count_; ++age) {
        W x[3];
        for (int i = 0; i < 3; ++i)
          x[i] =
              near[i] && age < near[i]->count ? cells.soundings(*near[i], part_, age)[pair] : W{};
        const V taper = splat<V>(taper_[age] * largest);
        const Z sum = scaled(later<1>(x) + later<-1>(x), taper);
        const Z difference = scaled(later<2>(x) - later<-2>(x), taper);
        const V time = splat<V>(time_[age]);
        for (int i = 0;
             const Z& z : {sum, scaled(sum, time), difference, scaled(difference, time)}) {
          series[i++][age] = z;
          series[i++][age] = {z.im, -z.re};
        }
      }
      Spectrum parts[8];
      for (int i = 0; i < 8; ++i) lags_.on_lines(V{}, series[i], parts[i]);
      for (int i = 0; i < kLinesPerCycle; ++i) {
        const auto transform = [&](int n) {
          return Z{parts[2 * n][principal(i)], parts[2 * n + 1][principal(i)]};
        };
        const Z square = transform(0) * transform(0);
        const Z term = transform(1) * transform(2) - transform(0) * transform(3);
        strength[i] += squared(square);
        mixed[i] += dot(term, square);
        scatter[i] += squared(term);
      }
    }
    const auto pooled = [](V x) {  // with the delays on either side
      return x + shuffle<Shifted<1>>(x, V{}) + shuffle<Shifted<N - 1>>(V{}, x);
    };
    for (int i = 0; i < kLinesPerCycle; ++i) {
      const V per_strength = 1 / (pooled(strength[i]) + kTiny);
      const V shift = out.shift[i] = pooled(mixed[i]) * per_strength / unit_;
      const V spread = pooled(scatter[i]) * per_strength / (unit_ * unit_) - shift * shift;
      out.variance[i] = kScatterShare * at_most(at_least(spread, V{}), splat<V>(1e4));
    }
  }

 private:
  const Geometry& geometry_;
  const Part& part_;
  const Lags& lags_;
  const int count_;
  float taper_[kHistory], time_[kHistory], unit_;
};

}  // namespace cobeam::tracking
