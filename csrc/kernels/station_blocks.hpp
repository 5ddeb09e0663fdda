// A Hermitian matrix over the antennas of each station. A *batch* of stations of one size shares
// the vectors of one matrix: each has the lanes that a user has elsewhere.
//
// `Size` is the count of a station's antennas if it is known, and otherwise 0.
#pragma once

#include "kernels/cholesky.hpp"
#include "kernels/packing.hpp"
#include "kernels/transpose.hpp"

namespace cobeam {

inline constexpr Index kLargestStation = 64;  // antennas

/// One station of a batch, as it acts on a panel's entries for its antennas.
template <class P, int Size>
class StationBlock {
  using V = typename P::V;

 public:
  StationBlock(Square<V> batch, Index station) noexcept : batch_(batch), station_(station) {}

  /// x <- x L^-H, for a batch that `cholesky` has factorised.
  COBEAM_INLINE void whiten(WithSum<V>* row) const noexcept {
    Split<V> x[kRoom];
    const Index n = size();
    COBEAM_UNROLL_FOUR
    for (Index j = 0; j < n; ++j) {
      Split<V> sum = parts_of(row[j]);
      COBEAM_UNROLL_FOUR
      for (Index t = 0; t < j; ++t) sum = multiply_subtract(sum, x[t], conjugate(at(j, t)));
      x[j] = scaled(sum, at(j, j).re);
      row[j] = {x[j].re, x[j].im, x[j].re + x[j].im};
    }
  }

  /// u <- L^-H u, likewise. It leaves the sums as they are.
  COBEAM_INLINE void unwhiten(WithSum<V>* column) const noexcept {
    Split<V> x[kRoom];
    const Index n = size();
    COBEAM_UNROLL_FOUR
    for (Index j = n - 1; j >= 0; --j) {
      Split<V> sum = parts_of(column[j]);
      COBEAM_UNROLL_FOUR
      for (Index t = n - 1; t > j; --t) sum = multiply_subtract(sum, x[t], conjugate(at(t, j)));
      x[j] = scaled(sum, at(j, j).re);
      column[j].re = x[j].re;
      column[j].im = x[j].im;
    }
  }

  /// Half of x^H A x, with x[i] = entry(i), for a batch whose diagonal has been halved.
  template <class Entry>
  COBEAM_INLINE V half_form(Entry entry) const noexcept {
    Split<V> x[kRoom], total{};
    const Index n = size();
    COBEAM_UNROLL_FOUR
    for (Index i = 0; i < n; ++i) {
      x[i] = entry(i);
      Split<V> sum = scaled(x[i], at(i, i).re);
      COBEAM_UNROLL_FOUR
      for (Index j = 0; j < i; ++j) sum = multiply_add(sum, at(i, j), x[j]);
      total = {total.re + x[i].re * sum.re, total.im + x[i].im * sum.im};
    }
    return total.re + total.im;
  }

 private:
  static constexpr Index kRoom = Size ? Size : kLargestStation;

  COBEAM_INLINE Index size() const noexcept { return Size ? Size : batch_.stride; }
  COBEAM_INLINE Split<V> at(Index i, Index j) const noexcept {
    const Split<V>& entry = batch_.data[i * size() + j];
    return {P::of_user(entry.re, station_), P::of_user(entry.im, station_)};
  }

  Square<V> batch_;
  Index station_;
};

/// The lower triangles of sum weight x^H x, over all users of the `panels`, for so many stations
/// from the first antenna of x on. weight(panel) may be a plain 1. `partial` is scratch, with two
/// vectors for each antenna and each station that a batch could have.
template <class P, int Size, class Weight, class V = typename P::V>
COBEAM_INLINE void add_up_blocks(ByPanel<WithSum<V>> x, PanelRange panels, Weight weight,
                                 Index stations, Square<V> out, V* partial) noexcept {
  constexpr int U = P::kUsers;
  const Index size = Size ? Size : out.stride;
  const auto over_users = [&](const V* of_stations) __attribute__((noinline)) {
    V rows[U];
    COBEAM_UNROLL
    for (int s = 0; s < U; ++s) rows[s] = of_stations[s];
    return sum_each(rows);
  };
  COBEAM_UNROLL_FOUR
  for (Index i = 0; i < size; ++i) {
    for (Index s = 0; s < stations; ++s) {
      Split<V> sums[Size ? Size : kLargestStation];
      COBEAM_UNROLL_FOUR
      for (Index j = 0; j <= i; ++j) sums[j] = {V{}, V{}};
      for (Index panel = panels.first; panel < panels.end; ++panel) {
        const WithSum<V>* row = x[panel] + s * size;
        const Split<V> left{row[i].re * weight(panel), row[i].im * weight(panel)};
        COBEAM_UNROLL_FOUR
        for (Index j = 0; j <= i; ++j)
          sums[j] = multiply_add(sums[j], conjugate(left), parts_of(row[j]));
      }
      COBEAM_UNROLL_FOUR
      for (Index j = 0; j <= i; ++j) {
        partial[2 * j * U + s] = sums[j].re;
        if (j < i) partial[(2 * j + 1) * U + s] = sums[j].im;
      }
    }
    for (Index j = 0; j <= i; ++j)
      out[i][j] = {over_users(partial + 2 * j * U),
                   j < i ? over_users(partial + (2 * j + 1) * U) : V{}};
  }
}

}  // namespace cobeam
