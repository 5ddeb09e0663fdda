#include "tracking/doppler_model.hpp"

#include "kernels/prefetch.hpp"
#include "tracking/lags.hpp"

namespace cobeam {
namespace link_lanes {

constexpr int N = kWideBytes / 8;
using V = Vector<double, N>;

// Rounding in a window's covariance, over the link's power. It counts as noise.
constexpr double kRounding = 1e-6;
// A link this far below the user's strongest is lost in noise, which keeps a dead one regular.
constexpr double kDeadLink = 1e-14;
// No line falls below this share of its link, so that it can grow again within a few steps.
constexpr double kLeastLine = 1e-8;
// Cycles per period: the half width of the spectrum that a new user is expected to have.
constexpr double kFirstWidth = 0.01;
// The running covariance holds as many windows as give a link this many samples, within bounds.
constexpr double kWantedSamples = 512, kLeastWindows = 4, kMostWindows = 32;
// With fewer samples than this, a step goes only that share of the way.
constexpr double kTrustedSamples = 32;
// Noise cannot be told from a channel that changes too fast. It gets at most this share of the
// strongest link, so that such a channel shows as error.
constexpr double kMostNoise = 0.25;

/// The lower triangle of the covariance of `size` soundings.
void fill_covariance(const LagTable& lags, const Split<V>* correlation, V diagonal, int size,
                     Square<V> out) noexcept {
  for (int older = 0; older < size; ++older) {
    for (int newer = 0; newer < older; ++newer)
      out[older][newer] = correlation[lags.of_pair[pair_of(older, newer)]];
    out[older][older] = {diagonal, V{}};
  }
}

/// Replaces the lower triangle of the Hermitian S by that of A S A, for a Hermitian A.
void sandwich(Square<V> a, Square<V> s, int size) noexcept {
  Split<V> half[kWindow][kWindow];  // A S
  const auto from_start = [](Index) { return Index{0}; };
  for (int j = 0; j < size; ++j)
    detail::row_products(a, 0, size, s[j], from_start, size,
                         [&](Index i, Split<V> sum) { half[i][j] = sum; });
  for (int j = 0; j < size; ++j)
    detail::row_products(Square<V>{half[0], kWindow}, j, size, a[j], from_start, size,
                         [&](Index i, Split<V> sum) { s[i][j] = sum; });
}

}  // namespace link_lanes

DopplerModel::DopplerModel(Index transmitters, double noise)
    : transmitters_(transmitters),
      links_(round_up(transmitters, kLinkPadding)),
      estimates_noise_(noise < 0),
      noise_(std::max(noise, 0.0)),
      spectrum_(kLines * links_, Pages::kSmall),
      power_(links_),
      covariance_(2 * kWindowPairs * links_, Pages::kSmall),
      factor_(2 * kTaps * kTaps * links_, Pages::kSmall),
      taps_((kRemembered + 1) * 2 * kTaps * links_, Pages::kSmall),
      errors_(kRemembered * links_, Pages::kSmall) {}

void DopplerModel::start(const double* power, std::int64_t period) noexcept {
  spacing_ = {};
  using namespace link_lanes;
  period_ = period;
  if (estimates_noise_) noise_ = 0;
  double shape[kLines], total = 0;
  for (Index line = 0; line < kLines; ++line) {
    const double cycles = static_cast<double>(line - kLinesPerCycle) / kLinesPerCycle;
    const double width = cycles / kFirstWidth;
    total += shape[line] = std::abs(cycles) <= 0.5 ? 1 / (1 + width * width) : kLeastLine;
  }
  for (Index link = 0; link < links_; link += N) {
    const V sounded = load<V>(power + link), signal = at_least(sounded - noise_, sounded / 10);
    for (Index line = 0; line < kLines; ++line)
      store(&spectrum_[line * links_ + link], signal * (shape[line] / total));
  }
  samples_ = averaged_.count = 0;
  add_up_power();
}

void DopplerModel::add_up_power() noexcept {
  using namespace link_lanes;
  for (Index link = 0; link < links_; link += N) {
    V sum{};
    for (Index line = 0; line < kLines; ++line) sum += load<V>(&spectrum_[line * links_ + link]);
    store(&power_[link], sum);
  }
  least_noise_ = kDeadLink * *std::max_element(&power_[0], &power_[0] + links_);
  is_factorised_ = false;
}

void DopplerModel::add_covariance(const Window& window, const double* covariance,
                                  double samples) noexcept {
  using namespace link_lanes;
  if (window.count != averaged_.count || !window.is_spaced_like(averaged_, window.count))
    samples_ = 0;
  averaged_ = window;
  const double windows = std::clamp(kWantedSamples / samples, kLeastWindows, kMostWindows);
  samples_ = samples_ * (1 - 1 / windows) + samples;
  const double share = samples / samples_;
  for (Index i = 0; i < 2 * kWindowPairs * links_; ++i)
    covariance_[i] = (1 - share) * covariance_[i] + share * covariance[i];
}

/// With R the model's covariance and S the sounded one, each line is multiplied by
///   a^H R^-1 S R^-1 a / a^H R^-1 a,
/// which is 1 where the likelihood is greatest. Returns the least level, over a vector of links, of
/// the deepest valley in their soundings' spectra.
double DopplerModel::step_spectra(const LagTable& lags, Index first_line, Index link) noexcept {
  using namespace link_lanes;
  const int size = averaged_.count;
  const Index lines = kLines - first_line;
  double* const spectrum = &spectrum_[first_line * links_ + link];
  Split<V> correlation[LagTable::kMost], model[kWindow * kWindow], sounded[kWindow * kWindow];
  Split<V> scratch[kWindow * kWindow];
  const Square<V> inverse{model, kWindow}, whitened{sounded, kWindow};

  const V power = load<V>(&power_[link]), newest = load<V>(&covariance_[link]);
  V loudest = newest;
  for (int older = 0; older < size; ++older) {
    for (int newer = 0; newer <= older; ++newer) {
      const double* entry = &covariance_[2 * pair_of(older, newer) * links_ + link];
      whitened[older][newer] = {load<V>(entry), load<V>(entry + links_)};
      whitened[newer][older] = conjugate(whitened[older][newer]);
      scratch[older * kWindow + newer] = {V{}, V{}};
    }
    loudest = at_least(whitened[older][older].re, loudest);
  }
  const V rounding = kRounding * at_least(power, loudest) + least_noise_;
  for (int age = 0; age < size; ++age) whitened[age][age].re += rounding;
  correlations(lags, spectrum, links_, lines, correlation);
  fill_covariance(lags, correlation, power + rounding + noise_, size, inverse);
  cholesky(inverse, size);
  invert_factor(inverse, size, Square<V>{scratch, kWindow});
  sandwich(inverse, whitened, size);

  V seen[kLines], expected[kLines];
  quadratic_forms(lags, whitened, size, lines, seen);
  quadratic_forms(lags, inverse, size, lines, expected);
  const double pace = std::min(samples_ / kTrustedSamples, 1.0);
  const V least = kLeastLine * at_least(power, loudest);
  V total{}, deepest{}, ratio_there{};
  for (Index line = 0; line < lines; ++line) {
    const V ratio = seen[line] / expected[line];
    const V next = at_least(load<V>(spectrum + line * links_) * (1 - pace + pace * ratio), least);
    store(spectrum + line * links_, next);
    total += next;
    ratio_there = expected[line] > deepest ? ratio : ratio_there;
    deepest = at_least(expected[line], deepest);
  }
  store(&power_[link], total);
  const V valley = static_cast<double>(size) * ratio_there / deepest - rounding;
  double lowest = kInfinity;
  for (int l = 0; l < N; ++l)
    if (newest[l] > 0) lowest = std::min(lowest, valley[l]);
  return lowest;
}

bool DopplerModel::fit(int steps) noexcept {
  ++fits_;
  using namespace link_lanes;
  bool aliased = true;
  for (int age = 1; age < averaged_.count; ++age)
    aliased &= (averaged_.slots[0] - averaged_.slots[age]) % period_ == 0;
  const Index half = kLinesPerCycle * links_;
  for (Index i = 0; aliased && i < half; ++i) spectrum_[half + i] += std::exchange(spectrum_[i], 0);
  LagTable lags;
  lags.add_pairs(averaged_, averaged_.count, period_, aliased ? 0 : -1);
  const double strongest = *std::max_element(&covariance_[0], &covariance_[0] + links_);
  for (int step = 0; step < steps; ++step) {
    double valley = kInfinity;
    for (Index link = 0; link < transmitters_; link += N)
      valley = std::min(valley, step_spectra(lags, aliased ? kLinesPerCycle : 0, link));
    if (estimates_noise_)
      noise_ = std::lerp(noise_, std::clamp(valley, 0.0, kMostNoise * strongest),
                         std::min(samples_ / kTrustedSamples, 1.0));
  }
  add_up_power();
  return aliased;
}

void DopplerModel::unfold(std::span<const Index> links, const double* kept) noexcept {
  const bool all = std::ssize(links) == transmitters_;
  for (Index line = 0; line < kLinesPerCycle; ++line) {
    double* __restrict const lower = &spectrum_[line * links_];
    double* __restrict const upper = lower + kLinesPerCycle * links_;
    const auto split = [&, share = kept[line]](Index b) {
      lower[b] = upper[b] * (1 - share);
      upper[b] *= share;
    };
    if (all)
      for (Index b = 0; b < links_; ++b) split(b);
    else
      for (const Index b : links) split(b);
  }
}

void DopplerModel::factorise(const Window& window) noexcept {
  using namespace link_lanes;
  LagTable lags;
  lags.add_pairs(window, window.taps(), period_, -1);
  for (Index link = 0; link < transmitters_; link += N) {
    Split<V> correlation[LagTable::kMost];
    const Square<V> factor{reinterpret_cast<Split<V>*>(&factor_[2 * kTaps * kTaps * link]), kTaps};
    const V diagonal = load<V>(&power_[link]) * (1 + kRounding) + (noise_ + least_noise_);
    correlations(lags, &spectrum_[link], links_, kLines, correlation);
    fill_covariance(lags, correlation, diagonal, window.taps(), factor);
    cholesky(factor, window.taps());
  }
  is_factorised_ = true;
}

Wiener DopplerModel::wiener(const Window& window, std::int64_t slot, int fits_ago) noexcept {
  const int size = window.taps();
  if (spacing_.taps() != size || !window.is_spaced_like(spacing_, size)) {
    spacing_ = window;
    is_factorised_ = false;
    remembered_.fill({});
  }
  const std::int64_t horizon = slot - window.slots[0];
  const Index entry = horizon & (kRemembered - 1);
  float* const taps = &taps_[entry * 2 * kTaps * links_];
  double* const error = &errors_[entry * links_];
  if (Remembered& known = remembered_[entry];
      known.horizon != horizon || fits_ - known.fits > fits_ago) {
    if (!is_factorised_) factorise(window);
    solve(window, slot, taps, error);
    known = {horizon, fits_};
  }
  return {taps, error};
}

void DopplerModel::fetch_wiener(const Window& window, std::int64_t slot) const noexcept {
  const Index entry = (slot - window.slots[0]) & (kRemembered - 1);
  fetch({&spacing_, sizeof spacing_});
  fetch({&remembered_[entry], sizeof(Remembered)});
  fetch({&taps_[entry * 2 * kTaps * links_], 2 * kTaps * links_ * Index{sizeof(float)}});
  for (const double* per_link : {&errors_[entry * links_], &power_[0]})
    fetch({per_link, links_ * Index{sizeof(double)}});
}

/// With R = L L^H the soundings' covariance and c their correlation with the slot, y = L^-1
/// conj(c), the taps are conj(L^-H y), and the error is r(0) - |y|^2.
void DopplerModel::solve(const Window& window, std::int64_t slot, float* taps,
                         double* error) noexcept {
  using namespace link_lanes;
  const int size = window.taps();
  LagTable lags;
  for (int age = 0; age < size; ++age) lags.add(slot - window.slots[age], period_, -1);
  for (Index link = 0; link < transmitters_; link += N) {
    const Square<V> factor{reinterpret_cast<Split<V>*>(&factor_[2 * kTaps * kTaps * link]), kTaps};
    Split<V> y[kTaps];
    correlations(lags, &spectrum_[link], links_, kLines, y);
    V unexplained = load<V>(&power_[link]);
    for (int i = 0; i < size; ++i) {
      Split<V> sum = conjugate(y[i]);
      for (int j = 0; j < i; ++j) sum = sum - factor[i][j] * y[j];
      y[i] = scaled(sum, factor[i][i].re);
      unexplained -= squared(y[i]);
    }
    store(error + link, at_least(unexplained, V{}));
    for (int i = kTaps - 1; i >= 0; --i) {
      Split<V> sum = i < size ? y[i] : Split<V>{V{}, V{}};
      for (int j = i + 1; j < size; ++j) sum = sum - conjugate(factor[j][i]) * y[j];
      y[i] = i < size ? scaled(sum, factor[i][i].re) : sum;
      store(taps + 2 * i * links_ + link, y[i].re);
      store(taps + (2 * i + 1) * links_ + link, -y[i].im);
    }
  }
}

}  // namespace cobeam
