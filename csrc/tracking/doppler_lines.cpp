#include "tracking/doppler_lines.hpp"

namespace cobeam::tracking {
namespace {

// Single precision cannot resolve less than this share of a covariance, so it counts as noise.
constexpr float kRounding = 2e-5f;
constexpr float kMostPower = 1.5f;  // of a spectrum, over that of its soundings
// So that a new path can grow within a few steps, each fit adds this share of the periodogram, and
// no line falls below the second share of the whole.
constexpr float kSeedOnGrid = 5e-3f, kSeedOffGrid = 1e-4f, kLeastLine = 1e-9f;
constexpr float kLeastRatio = 1e-3f, kMostRatio = 1e4f;  // of one step
constexpr float kUnheard = 1e4f;      // the noise of a missing sounding, over the channel's power
constexpr std::int64_t kOldest = 24;  // periods; the lines' correlation repeats after 32

// Matrices always have kTaps rows, so that their loops unroll. Rows beyond the soundings are those
// of the identity.
using Column = Z[kTaps];
using Matrix = Column[kTaps];

/// sum - a b
COBEAM_INLINE Z less_product(Z sum, Z a, Z b) noexcept {
  return {sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}

/// L, where L L^H is the covariance of some soundings, times a unit that makes its diagonal 1.
class Factor {
 public:
  /// Bit `age` of `missing` is set where that sounding says nothing.
  Factor(const Spectrum& spectrum, const Spacing& spacing, V unit, W missing) noexcept {
    Z correlation[Lags::kMost];
    spacing.lags.correlations(spectrum, correlation);
    V diagonal[kTaps];
    for (int i = 0; i < kTaps; ++i) {
      for (int j = 0; j < i; ++j)
        lower_[i][j] = i < spacing.size ? scaled(correlation[spacing.of_pair[i][j]], unit) : Z{};
      diagonal[i] = (missing >> i & 1) != 0 ? splat<V>(kUnheard) : splat<V>(1);
    }
    COBEAM_UNROLL
    for (int j = 0; j < kTaps; ++j) {
      pivot_[j] = inverse_root(diagonal[j]);
      COBEAM_UNROLL
      for (int i = j + 1; i < kTaps; ++i) {
        Z sum = lower_[i][j];
        COBEAM_UNROLL
        for (int k = 0; k < j; ++k) sum = less_product(sum, lower_[i][k], conjugate(lower_[j][k]));
        lower_[i][j] = scaled(sum, pivot_[j]);
        diagonal[i] -= squared(lower_[i][j]);
      }
    }
  }

  /// y = L^-1 y
  COBEAM_INLINE void forward(Column& y) const noexcept {
    COBEAM_UNROLL
    for (int j = 0; j < kTaps; ++j) {
      y[j] = scaled(y[j], pivot_[j]);
      COBEAM_UNROLL
      for (int i = j + 1; i < kTaps; ++i) y[i] = less_product(y[i], lower_[i][j], y[j]);
    }
  }

  /// y = L^-H y
  COBEAM_INLINE void backward(Column& y) const noexcept {
    COBEAM_UNROLL
    for (int j = kTaps - 1; j >= 0; --j) {
      y[j] = scaled(y[j], pivot_[j]);
      COBEAM_UNROLL
      for (int i = j - 1; i >= 0; --i) y[i] = less_product(y[i], conjugate(lower_[j][i]), y[j]);
    }
  }

  /// out = (L^-1 m)^H or (L^-H m)^H. Done twice, that multiplies a Hermitian m from both sides.
  template <bool Forward>
  [[gnu::noinline]] void solve_and_flip(const Matrix& m, Matrix& out) const noexcept {
    for (int j = 0; j < kTaps; ++j) {
      Column y;
      COBEAM_UNROLL
      for (int i = 0; i < kTaps; ++i) y[i] = m[i][j];
      Forward ? opaque(this)->forward(y) : opaque(this)->backward(y);
      COBEAM_UNROLL
      for (int i = 0; i < kTaps; ++i) out[j][i] = conjugate(y[i]);
    }
  }

  /// The lower triangle of (L L^H)^-1. Each column follows from those after it.
  void invert(Matrix& out) const noexcept {
    COBEAM_UNROLL
    for (int j = kTaps - 1; j >= 0; --j) {
      V diagonal = pivot_[j];
      COBEAM_UNROLL
      for (int i = j + 1; i < kTaps; ++i) {
        Z sum{};
        COBEAM_UNROLL
        for (int k = j + 1; k < kTaps; ++k)
          sum = less_product(sum, k <= i ? out[i][k] : conjugate(out[k][i]), lower_[k][j]);
        out[i][j] = scaled(sum, pivot_[j]);
        diagonal -= dot(out[i][j], lower_[i][j]);
      }
      out[j][j] = {diagonal * pivot_[j], V{}};
    }
  }

 private:
  Matrix lower_;
  V pivot_[kTaps];  // the inverse of the diagonal
};

/// out[l] = a_l^H H a_l, where a_l is line l at the soundings' times, for a Hermitian H.
void quadratic_forms(const Spacing& spacing, const Matrix& hermitian, Spectrum& out) noexcept {
  Z sums[Lags::kMost];
  std::fill_n(sums, spacing.lags.count(), Z{});
  V trace{};
  for (int older = 0; older < spacing.size; ++older) {
    trace += hermitian[older][older].re;
    for (int newer = 0; newer < older; ++newer) {
      Z& sum = sums[spacing.of_pair[older][newer]];
      sum = sum + scaled(hermitian[older][newer], splat<V>(2));
    }
  }
  spacing.lags.on_lines(trace, sums, out);
}

}  // namespace

void Lags::add(double periods) noexcept {
  const int lag = count_++;
  if (std::exchange(periods_[lag], periods) == periods) return;
  const Complex step = std::polar(1.0, kTurn * periods / kLinesPerCycle);
  Complex phasor = 1;
  for (int line = 0; line <= kReach; ++line, phasor = times(phasor, step)) {
    cosine_[line][lag] = static_cast<float>(phasor.real());
    sine_[line][lag] = static_cast<float>(phasor.imag());
  }
}

/// Lines l and -l share their cosine and, but for the sign, their sine.
void Lags::correlations(const Spectrum& spectrum, Z* out) const noexcept {
  V even[kReach + 1], odd[kReach + 1];
  const bool folds = reach_ == kHalfCycle;
  for (int line = 0; line <= reach_; ++line) {
    const V up = folds ? spectrum.folded(line) : spectrum[line];
    const bool is_own_mirror = line == 0 || (folds && line == kHalfCycle);
    const V down = is_own_mirror ? V{} : folds ? spectrum.folded(-line) : spectrum[-line];
    even[line] = up + down;
    odd[line] = up - down;
  }
  constexpr int kAtOnce = kRegisters / 4;
  for (int first = 0; first < count_; first += kAtOnce) {
    V re[kAtOnce] = {}, im[kAtOnce] = {};
    for (int line = 0; line <= reach_; ++line) {
      COBEAM_UNROLL
      for (int i = 0; i < kAtOnce; ++i) {
        re[i] += cosine_[line][first + i] * even[line];
        im[i] += sine_[line][first + i] * odd[line];
      }
    }
    COBEAM_UNROLL
    for (int i = 0; i < kAtOnce; ++i) out[first + i] = {re[i], im[i]};
  }
}

void Lags::on_lines(V constant, const Z* z, Spectrum& out) const noexcept {
  constexpr int kAtOnce = 4;
  for (int first = 0; first <= reach_; first += kAtOnce) {
    V even[kAtOnce] = {}, odd[kAtOnce] = {};
    for (int lag = 0; lag < count_; ++lag) {
      COBEAM_UNROLL
      for (int i = 0; i < kAtOnce; ++i) {
        even[i] += cosine_[first + i][lag] * z[lag].re;
        odd[i] += sine_[first + i][lag] * z[lag].im;
      }
    }
    COBEAM_UNROLL
    for (int i = 0; i < kAtOnce; ++i) {
      out[first + i] = constant + even[i] + odd[i];
      out[-first - i] = constant + even[i] - odd[i];
    }
  }
}

void Spacing::set(const History& history, int soundings, std::int64_t period) noexcept {
  size = soundings;
  lags.clear(history.is_on_grid(size, period));
  std::int64_t known[Lags::kMost];
  for (int older = 1; older < size; ++older)
    for (int newer = older - 1; newer >= 0; --newer) {
      const std::int64_t lag = history.slots[older] - history.slots[newer];
      const auto at = static_cast<int>(std::find(known, known + lags.count(), lag) - known);
      of_pair[older][newer] = at;
      if (at < lags.count()) continue;
      known[at] = lag;
      lags.add(static_cast<double>(lag) / static_cast<double>(period));
    }
}

void Horizons::set(const History& history, std::span<const std::int64_t> slots,
                   std::int64_t period) noexcept {
  count = static_cast<int>(slots.size());
  int size = std::min(history.count, kTaps);
  while ((history.slots[0] - history.slots[size - 1]) / kOldest >= period) --size;
  spacing.set(history, size, period);
  lags.clear(history.is_on_grid(size, period) && std::ranges::all_of(slots, [&](std::int64_t slot) {
               return (slot - history.slots[0]) % period == 0;
             }));
  for (const std::int64_t slot : slots)
    for (int age = 0; age < kTaps; ++age)
      lags.add(static_cast<double>(slot - history.slots[std::min(age, size - 1)]) /
               static_cast<double>(period));
}

/// With R the model's covariance and S the sounded one, a step multiplies each line by
///   a^H R^-1 S R^-1 a / a^H R^-1 a,
/// which is 1 where the likelihood is greatest. Aliases keep their shares.
V fit_spectrum(Spectrum& spectrum, const Spacing& spacing, const Covariance& sounded,
               const Fitting& fitting) noexcept {
  const int size = spacing.size;
  const bool folds = spacing.lags.reach() == kHalfCycle;
  const int lowest = -spacing.lags.reach(), highest = folds ? kHalfCycle - 1 : kReach;
  const auto power_at = [&](int line) { return folds ? spectrum.folded(line) : spectrum[line]; };
  const auto multiply = [&](int line, V factor) {
    spectrum[line] *= factor;
    if (folds) spectrum[line + kLinesPerCycle] *= factor;
    if (folds && line > lowest) spectrum[line - kLinesPerCycle] *= factor;
  };

  V loudest = splat<V>(kTiny);
  for (int age = 0; age < size; ++age) loudest = at_least(sounded.entries[age][age].re, loudest);
  Matrix seen, one, other;
  if (size < kTaps) std::memset(seen, 0, sizeof seen);
  const V unit = 1 / loudest;
  for (int older = 0; older < size; ++older)
    for (int newer = 0; newer <= older; ++newer) {
      seen[older][newer] = scaled(sounded.entries[older][newer], unit);
      seen[newer][older] = conjugate(seen[older][newer]);
    }
  for (int age = 0; age < size; ++age) seen[age][age] = {seen[age][age].re + kRounding, V{}};

  Spectrum above, below;
  quadratic_forms(spacing, seen, above);
  const V to_power = loudest / static_cast<float>(size * kLinesPerCycle);
  const V seed = fitting.pace * (folds ? kSeedOnGrid : kSeedOffGrid);
  V power{};
  for (int line = lowest; line <= highest; ++line) {
    const V before = power_at(line), added = seed * to_power * at_least(above[line], V{});
    const V after = at_least(before + added, kLeastLine * loudest);
    // A spectrum of nothing has no shares to keep.
    spectrum[line] = before > kTiny ? spectrum[line] : splat<V>(kTiny);
    multiply(line, after / at_least(before, splat<V>(kTiny)));
    power += after;
  }

  V valley{};
  for (int step = 0; step < fitting.steps; ++step) {
    const V diagonal = power + fitting.noise + kRounding * at_least(power, loudest);
    const V to_model = loudest / diagonal;
    const Factor factor(spectrum, spacing, 1 / diagonal, W{});
    // In this order, rounding is never multiplied by the whole inverse.
    factor.solve_and_flip<true>(seen, one);
    factor.solve_and_flip<true>(one, other);
    factor.solve_and_flip<false>(other, one);
    factor.solve_and_flip<false>(one, other);
    quadratic_forms(spacing, other, above);
    factor.invert(one);
    quadratic_forms(spacing, one, below);
    V deepest{}, ratio_there{};
    power = V{};
    for (int line = lowest; line <= highest; ++line) {
      const V found = to_model * above[line] / below[line];
      const V ratio = (found > 0) & (below[line] > 0)
                          ? at_most(at_least(found, splat<V>(kLeastRatio)), splat<V>(kMostRatio))
                          : splat<V>(1);  // where rounding has spoilt it
      multiply(line, 1 + fitting.pace * (ratio - 1));
      power += power_at(line);
      ratio_there = below[line] > deepest ? ratio : ratio_there;
      deepest = at_least(deepest, below[line] > 0 ? below[line] : V{});
    }
    valley =
        static_cast<float>(size) * diagonal * ratio_there / (deepest + kTiny) - kRounding * loudest;
  }
  // Neighbouring lines that cancel each other could otherwise grow far beyond what was sounded.
  const V most = kMostPower * loudest;
  const V excess =
      (power > most) & (fitting.pace > 0) ? 1 + fitting.pace * (most / power - 1) : splat<V>(1);
  if (!all_lanes(excess == 1))
    for (V& line : spectrum.values) line *= excess;
  return valley;
}

/// With R = L L^H the soundings' covariance and c their correlation with the slot, y = L^-1
/// conj(c), the taps are conj(L^-H y), and the error is r(0) - |y|^2.
void wiener_filters(const Spectrum& spectrum, const Horizons& horizons, V noise, W missing,
                    Filter* out) noexcept {
  const int size = horizons.spacing.size;
  const V power = spectrum.total(), diagonal = power * (1 + kRounding) + noise + kTiny;
  const V unit = 1 / diagonal;
  const Factor factor(spectrum, horizons.spacing, unit, missing);
  Z cross[Lags::kMost];
  horizons.lags.correlations(spectrum, cross);
  for (int a = 0; a < horizons.count; ++a) {
    Column y;
    V explained{}, gain{};
    COBEAM_UNROLL
    for (int i = 0; i < kTaps; ++i)
      y[i] = conjugate(scaled(cross[a * kTaps + i], i < size ? unit : V{}));
    opaque(&factor)->forward(y);
    COBEAM_UNROLL
    for (int i = 0; i < kTaps; ++i) explained += squared(y[i]);
    opaque(&factor)->backward(y);
    const auto is_sound = explained < 2;  // and not NaN, as where rounding left R indefinite
    COBEAM_UNROLL
    for (int i = 0; i < kTaps; ++i) {
      gain += squared(y[i]);
      out[a].taps[i] = {is_sound ? y[i].re : V{}, is_sound ? -y[i].im : V{}};
    }
    out[a].gain = is_sound ? gain : V{};
    const V error = power * (1 - kRounding * gain) - explained * diagonal;
    out[a].error = is_sound ? at_least(error, noise * gain) : power;
  }
}

}  // namespace cobeam::tracking
