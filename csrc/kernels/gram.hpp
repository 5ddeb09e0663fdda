// The Gram matrix G G^H in three real multiplications per complex one.
#pragma once

#include "kernels/tile.hpp"
#include "kernels/transpose.hpp"

namespace cobeam {

/// A square complex matrix of vectors, row-major.
template <class V>
struct Square {
  Split<V>* data;
  Index stride;

  Split<V>* operator[](Index row) const noexcept { return data + row * stride; }
};

namespace detail {

template <int Rows, int Columns, class V>
[[gnu::noinline]] void dot_tile(const V* a, const V* b, Index stride, Index length, V* out,
                                Index out_stride) noexcept {
  V sum[Rows][Columns] = {};
  accumulate(sum, {a, stride, 1}, {b, stride, 1}, length);
  COBEAM_UNROLL
  for (int r = 0; r < Rows; ++r) {
    COBEAM_UNROLL
    for (int c = 0; c < Columns; ++c) out[2 * (r * out_stride + c)] = sum[r][c];
  }
}

}  // namespace detail

/// The lower triangle of G G^H, for G of `rows` x `length`; the upper one is left as scratch.
/// With P = re im^T and Q = sum sum^T, its real part is Q - P - P^T and its imaginary part P^T - P.
template <class V>
void gram(Planes<V> g, Index rows, Index length, Square<V> out, Prefetch& upcoming) noexcept {
  for_each_strip<kTileRows>(0, rows, [&](auto height, Index i) {
    const auto strip = [&](const V* plane_a, const V* plane_b, Index columns, V Split<V>::* part) {
      for_each_strip<kTileColumns>(0, columns, [&](auto width, Index j) {
        upcoming.lines(sizeof(V) * 7 / 8);
        detail::dot_tile<decltype(height)::value, decltype(width)::value>(
            plane_a + i * g.stride, plane_b + j * g.stride, g.stride, length, &(out[i][j].*part),
            out.stride);
      });
    };
    strip(g.re, g.im, rows, &Split<V>::im);
    strip(g.sum, g.sum, i + height, &Split<V>::re);
  });
  for (Index i = 0; i < rows; ++i)
    for (Index j = 0; j <= i; ++j) {
      const V p = out[i][j].im, transposed = out[j][i].im;
      out[i][j] = {out[i][j].re - p - transposed, transposed - p};
    }
}

}  // namespace cobeam
