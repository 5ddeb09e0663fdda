// Sums over Doppler lines at a few lags, by recurrences that need no table of phasors.
#pragma once

#include <algorithm>
#include <complex>
#include <numbers>

#include "kernels/cholesky.hpp"
#include "tracking/doppler_model.hpp"

namespace cobeam {

/// Distinct lags. They are worked on kTaps at a time, and those beyond `count` are harmless.
struct LagTable {
  static constexpr int kMost = round_up(kWindowPairs - kWindow, kTaps);

  /// Returns the number of a lag in slots. The first line has `first_cycle` cycles per period.
  int add(std::int64_t lag, std::int64_t period, int first_cycle) noexcept {
    const int known = static_cast<int>(std::find(slots, slots + count, lag) - slots);
    if (known < count) return known;
    const double angle =
        2 * std::numbers::pi * static_cast<double>(lag) / static_cast<double>(period);
    slots[count] = lag;
    step[count] = std::polar(1.0, angle / kLinesPerCycle);
    start[count] = first_cycle == 0 ? 1 : std::polar(1.0, angle * first_cycle);
    return count++;
  }

  /// The lags between the newest `size` soundings of a window.
  void add_pairs(const Window& window, int size, std::int64_t period, int first_cycle) noexcept {
    for (int older = 1; older < size; ++older)
      for (int newer = 0; newer < older; ++newer)
        of_pair[pair_of(older, newer)] =
            add(window.slots[older] - window.slots[newer], period, first_cycle);
  }

  int count = 0, of_pair[kWindowPairs] = {};
  std::int64_t slots[kMost] = {};
  std::complex<double> start[kMost],
      step[kMost];  // exp(2j pi nu d) of the first line, and its ratio
};

template <class V>
COBEAM_INLINE Split<V> in_all_lanes(std::complex<double> z) noexcept {
  return {splat<V>(z.real()), splat<V>(z.imag())};
}

/// out[lag] = sum_l spectrum[l * stride] exp(2j pi nu_l lag), by Clenshaw's recurrence.
template <class V>
void correlations(const LagTable& lags, const double* spectrum, Index stride, Index lines,
                  Split<V>* out) noexcept {
  for (int first = 0; first < lags.count; first += kTaps) {
    V even[kTaps] = {}, odd[kTaps] = {}, twice_cosine[kTaps];
    for (int i = 0; i < kTaps; ++i) twice_cosine[i] = splat<V>(2 * lags.step[first + i].real());
    for (Index line = lines - 2; line >= 0; line -= 2) {
      const V upper = load<V>(spectrum + (line + 1) * stride),
              lower = load<V>(spectrum + line * stride);
      COBEAM_UNROLL
      for (int i = 0; i < kTaps; ++i) {
        odd[i] = twice_cosine[i] * even[i] + (upper - odd[i]);
        even[i] = twice_cosine[i] * odd[i] + (lower - even[i]);
      }
    }
    COBEAM_UNROLL
    for (int i = 0; i < kTaps; ++i) {
      const Split<V> step = in_all_lanes<V>(lags.step[first + i]);
      out[first + i] = Split<V>{even[i] - step.re * odd[i], step.im * odd[i]} *
                       in_all_lanes<V>(lags.start[first + i]);
    }
  }
}

/// out[l] = a_l^H H a_l, where a_l is line l at the window's times, for a Hermitian H.
template <class V>
void quadratic_forms(const LagTable& lags, Square<V> hermitian, int size, Index lines,
                     V* out) noexcept {
  Split<V> sums[LagTable::kMost];
  std::fill_n(sums, round_up(lags.count, kTaps), Split<V>{V{}, V{}});
  V trace{};
  for (int older = 0; older < size; ++older) {
    trace += hermitian[older][older].re;
    for (int newer = 0; newer < older; ++newer) {
      Split<V>& sum = sums[lags.of_pair[pair_of(older, newer)]];
      sum = sum + scaled(conjugate(hermitian[older][newer]), splat<V>(2));
    }
  }
  std::fill_n(out, lines, trace);
  for (int first = 0; first < lags.count; first += kTaps) {
    V even[kTaps], odd[kTaps], twice_cosine[kTaps];
    COBEAM_UNROLL
    for (int i = 0; i < kTaps; ++i) {
      const Split<V> term = sums[first + i] * in_all_lanes<V>(lags.start[first + i]);
      even[i] = term.re;
      odd[i] = (term * in_all_lanes<V>(lags.step[first + i])).re;
      twice_cosine[i] = splat<V>(2 * lags.step[first + i].real());
    }
    for (Index line = 0; line < lines; line += 2) {
      V lower = out[line], upper = out[line + 1];
      COBEAM_UNROLL
      for (int i = 0; i < kTaps; ++i) {
        lower += even[i];
        upper += odd[i];
        even[i] = twice_cosine[i] * odd[i] - even[i];
        odd[i] = twice_cosine[i] * even[i] - odd[i];
      }
      out[line] = lower;
      out[line + 1] = upper;
    }
  }
}

}  // namespace cobeam
