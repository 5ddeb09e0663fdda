#include "kernels/interleaved.hpp"

namespace cobeam {
namespace {

constexpr int kTermsAtOnce = kRegisters / 8;  // of a product's sums

/// `multiply_interleaved` on strips of `Vectors` vectors of N reals, while that many columns
/// remain.
template <int Height, int N, int Vectors, class T>
[[gnu::noinline]] void multiply_strips(Rows<const std::complex<T>> a, Rows<const std::complex<T>> b,
                                       Rows<std::complex<T>> c, ProductShape shape, bool add,
                                       Index& column,
                                       const std::array<Upcoming, 3>& upcoming) noexcept {
  using V = Vector<T, N>;
  constexpr Index kWidth = Vectors * N / 2;
  V signs{};
  COBEAM_UNROLL
  for (int l = 0; l < N; ++l) signs[l] = l % 2 ? 1 : -1;
  Prefetch ahead[] = {Prefetch(upcoming[0]), Prefetch(upcoming[1]), Prefetch(upcoming[2])};
  for (; column + kWidth <= shape.columns; column += kWidth)
    for (Index row = 0; row < shape.rows; row += Height) {
      // Re(a) b and Im(a) b are summed apart, and put together once.
      V by_real[Height][Vectors] = {}, by_imaginary[Height][Vectors] = {};
      const T *left[Height], *right = reinterpret_cast<const T*>(b.data + column);
      COBEAM_UNROLL
      for (int r = 0; r < Height; ++r)
        left[r] = reinterpret_cast<const T*>(a.data + std::min(row + r, shape.rows - 1) * a.stride);
      const auto take = [&](int terms) __attribute__((always_inline)) {
        COBEAM_UNROLL
        for (int t = 0; t < terms; ++t, right += 2 * b.stride) {
          COBEAM_UNROLL
          for (int v = 0; v < Vectors; ++v) {
            const V x = load<V>(right + v * N);
            COBEAM_UNROLL
            for (int r = 0; r < Height; ++r) {
              by_real[r][v] = multiply_add<1>(by_real[r][v], left[r] + 2 * t, x);
              by_imaginary[r][v] = multiply_add<1>(by_imaginary[r][v], left[r] + 2 * t + 1, x);
            }
          }
        }
        COBEAM_UNROLL
        for (int r = 0; r < Height; ++r) left[r] = opaque(left[r] + 2 * terms);
      };
      Index remaining = shape.inner;
      for (; Vectors > 1 && remaining >= kTermsAtOnce; remaining -= kTermsAtOnce) {
        for (Prefetch& stream : ahead) stream.step<kRegisters / 16>();
        take(kTermsAtOnce);
      }
#pragma GCC unroll 1
      for (; remaining > 0; --remaining) take(1);
      COBEAM_UNROLL
      for (int r = 0; r < Height; ++r) {
        if (row + r >= shape.rows) continue;
        COBEAM_UNROLL
        for (int v = 0; v < Vectors; ++v) {
          T* to = reinterpret_cast<T*>(c.data + (row + r) * c.stride + column) + v * N;
          const V turned = swap_lanes<1>(by_imaginary[r][v]);
          const V sum = by_real[r][v] + turned * signs;
          store(to, add ? load<V>(to) + sum : sum);
        }
      }
    }
}

}  // namespace

template <class T>
void multiply_interleaved(Rows<const std::complex<T>> a, Rows<const std::complex<T>> b,
                          Rows<std::complex<T>> c, ProductShape shape, bool add,
                          const std::array<Upcoming, 3>& upcoming) noexcept {
  constexpr int N = kWideBytes / sizeof(T), kHeight = kRegisters >= 32 ? 4 : 2;
  Index column = 0;
  if (shape.columns >= N && shape.rows > 2)
    multiply_strips<kHeight, N, 2>(a, b, c, shape, add, column, upcoming);
  else if (shape.columns >= kHeight * N / 2)
    multiply_strips<2, N, kHeight>(a, b, c, shape, add, column, upcoming);
  if (shape.columns - column >= N / 2) multiply_strips<4, N, 1>(a, b, c, shape, add, column, {});
  if constexpr (N > 4)
    if (shape.columns - column >= 2) multiply_strips<4, 4, 1>(a, b, c, shape, add, column, {});
  if (column < shape.columns) multiply_strips<4, 2, 1>(a, b, c, shape, add, column, {});
}

template <class From, class To>
void copy_scaled(const From* from, Index count, double factor, To* to,
                 std::span<Prefetch> ahead) noexcept {
  using Wider = std::common_type_t<From, To>;
  constexpr int N = kWideBytes / sizeof(Wider);
  // An infinite factor would turn the zeros of a silent transmitter into NaN.
  const auto scale =
      static_cast<Wider>(std::min<double>(factor, std::numeric_limits<Wider>::max()));
  Index i = 0;
  for (constexpr Index kChunk = 4 * kLineBytes / sizeof(To); !ahead.empty() && i + kChunk <= count;
       i += kChunk) {
    for (Prefetch& stream : ahead) stream.step<4>();
#pragma GCC unroll 4
    for (Index j = i; j < i + kChunk; j += N)
      store(to + j, load<Vector<Wider, N>>(from + j) * scale);
  }
  for (; i + N <= count; i += N) store(to + i, load<Vector<Wider, N>>(from + i) * scale);
#pragma GCC unroll 1
  for (; i < count; i += 2) store(to + i, load<Vector<Wider, 2>>(from + i) * scale);
}

template <class T>
double sum_of_squares(const T* reals, Index count, Index rows, Index stride) noexcept {
  using V = Vector<double, kWideBytes / 8>;
  V sums{};
  double rest = 0;
  for (Index row = 0; row < rows; ++row) {
    const T* x = reals + row * stride;
    Index i = 0;
    for (; i + kLanes<V> <= count; i += kLanes<V>) sums += load<V>(x + i) * load<V>(x + i);
#pragma GCC unroll 1
    for (; i < count; ++i) rest += static_cast<double>(x[i]) * x[i];
  }
  return sum_lanes(sums) + rest;
}

template <class T>
bool all_within(const T* reals, Index count, double limit) noexcept {
  const auto most = static_cast<T>(std::min<double>(limit, std::numeric_limits<T>::max()));
  int outside = 0;
  for (Index i = 0; i < count; ++i) outside |= !(std::abs(reals[i]) <= most);
  return !outside;
}

template void multiply_interleaved(Rows<const std::complex<float>>, Rows<const std::complex<float>>,
                                   Rows<std::complex<float>>, ProductShape, bool,
                                   const std::array<Upcoming, 3>&) noexcept;
template void multiply_interleaved(Rows<const std::complex<double>>,
                                   Rows<const std::complex<double>>, Rows<std::complex<double>>,
                                   ProductShape, bool, const std::array<Upcoming, 3>&) noexcept;
template void copy_scaled(const float*, Index, double, float*, std::span<Prefetch>) noexcept;
template void copy_scaled(const float*, Index, double, double*, std::span<Prefetch>) noexcept;
template void copy_scaled(const double*, Index, double, float*, std::span<Prefetch>) noexcept;
template void copy_scaled(const double*, Index, double, double*, std::span<Prefetch>) noexcept;
template double sum_of_squares(const float*, Index, Index, Index) noexcept;
template double sum_of_squares(const double*, Index, Index, Index) noexcept;
template bool all_within(const float*, Index, double) noexcept;
template bool all_within(const double*, Index, double) noexcept;

}  // namespace cobeam
