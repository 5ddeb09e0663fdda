// Products and copies of complex arrays in the caller's layout, at the processor's full width.
#pragma once

#include <array>
#include <complex>
#include <span>

#include "kernels/prefetch.hpp"

namespace cobeam {

/// A row-major complex matrix whose rows are `stride` entries apart.
template <class Entry>
struct Rows {
  Entry* data;
  Index stride;
};

struct ProductShape {
  Index rows, inner, columns;
};

/// c = a b, or c += a b with `add`, while fetching `upcoming`. T is float or double.
template <class T>
void multiply_interleaved(Rows<const std::complex<T>> a, Rows<const std::complex<T>> b,
                          Rows<std::complex<T>> c, ProductShape shape, bool add = false,
                          const std::array<Upcoming, 3>& upcoming = {}) noexcept;

/// to = factor * from over an even `count` of reals, computed in the wider of the two types.
/// Each of `ahead` takes a step for every line that is written.
template <class From, class To>
void copy_scaled(const From* from, Index count, double factor, To* to,
                 std::span<Prefetch> ahead = {}) noexcept;

/// Over `rows` runs of `count` reals, which start `stride` apart.
template <class T>
double sum_of_squares(const T* reals, Index count, Index rows = 1, Index stride = 0) noexcept;

/// Whether `count` reals are all within `limit` of zero, which a NaN is not.
template <class T>
bool all_within(const T* reals, Index count, double limit) noexcept;

}  // namespace cobeam
