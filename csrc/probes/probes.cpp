#include "probes/probes.hpp"

#include <vector>

#include "kernels/beam_product.hpp"
#include "kernels/cholesky.hpp"
#include "kernels/gauss_jordan.hpp"
#include "kernels/gram.hpp"
#include "runtime/buffer.hpp"
#include "runtime/deadline.hpp"

namespace cobeam::probes {
namespace {

template <class T>
using Wide = Vector<T, kWideBytes / sizeof(T)>;

}  // namespace

Index vector_bytes() noexcept { return kWideBytes; }

template <class T>
void slot_kernels(const std::complex<T>* g, Index users, Index antennas, std::complex<T>* gram,
                  std::complex<T>* inverse, std::complex<T>* beams) {
  using V = Wide<T>;
  constexpr int U = kLanes<V>;
  using P = Packing<T, U, 1>;
  const Index panels = divide_up(users, U), rows = panels * U, stride = antennas + kTileVectors;
  Buffer<WithSum<V>> channel(panels * stride);
  Buffer<V> folded(panels * rows), ones(panels), zeros(panels);
  Buffer<Split<V>> matrix(panels * rows);
  Buffer<Mixture<V>> mixture(panels * rows);
  Buffer<PivotRows<P>> pivots(panels);
  for (Index k = 0; k < users; ++k) {
    ones[k / U][k % U] = 1;
    for (Index m = 0; m < antennas; ++m) {
      WithSum<V>& entry = channel[k / U * stride + m];
      entry.re[k % U] = g[k * antennas + m].real();
      entry.im[k % U] = g[k * antennas + m].imag();
      entry.sum = entry.re + entry.im;
    }
  }
  const auto copy_matrix = [&](std::complex<T>* to) {
    for (Index i = 0; i < users * users; ++i) {
      const Split<V>& entry = matrix[i % users / U * rows + i / users];
      to[i] = {entry.re[i % users % U], entry.im[i % users % U]};
    }
  };
  folded_gram<P>({channel.data(), stride}, panels, antennas, {folded.data(), rows}, {});
  unfold_gram<P>({folded.data(), rows}, panels, ones.data(), zeros.data(), {matrix.data(), rows});
  copy_matrix(gram);
  for (Index k = 0; k < users; ++k) gram[k * users + k] = folded[k / U * rows + k][k % U];
  invert_near_identity<P>({matrix.data(), rows}, users, {0, panels}, pivots.data(), 0, {});
  copy_matrix(inverse);

  for (Index i = 0; i < panels * rows; ++i)
    mixture[i] = {matrix[i].re, matrix[i].im - matrix[i].re, matrix[i].im + matrix[i].re};
  Prefetch nothing;
  for (Index panel = 0; panel < panels; ++panel)
    for (Index first = 0; first < antennas; first += kTileVectors) {
      Split<V> tile[kTileVectors][1];
      beam_tile<P, 1>({channel.data(), stride}, {mixture.data(), rows}, rows, first, panel, nothing,
                      tile);
      for (Index m = first; m < std::min(first + kTileVectors, antennas); ++m)
        for (Index k = panel * U; k < std::min(users, (panel + 1) * U); ++k)
          beams[m * users + k] = {tile[m - first][0].re[k % U], tile[m - first][0].im[k % U]};
    }
}

template void slot_kernels(const std::complex<float>*, Index, Index, std::complex<float>*,
                           std::complex<float>*, std::complex<float>*);
template void slot_kernels(const std::complex<double>*, Index, Index, std::complex<double>*,
                           std::complex<double>*, std::complex<double>*);

void cholesky_factor(const std::complex<double>* a, Index n, std::complex<double>* factor) {
  using V = Vector<double, 2>;
  Buffer<Split<V>> matrix(n * n);
  for (Index i = 0; i < n * n; ++i) matrix[i] = {splat<V>(a[i].real()), splat<V>(a[i].imag())};
  cholesky<V>({matrix.data(), n}, n);
  for (Index i = 0; i < n * n; ++i) factor[i] = {matrix[i].re[1], matrix[i].im[1]};
}

double multiply_add_rate() noexcept {
  using V = Wide<float>;
  constexpr int kChains = 12, kSteps = 50'000;  // enough chains to hide each one's latency
  volatile float opaque = 0.5f;
  const V factor = splat<V>(opaque);
  V sums[kChains];
  for (V& sum : sums) sum = splat<V>(opaque);
  const Nanoseconds started = Clock{}.now();
  for (int step = 0; step < kSteps; ++step) {
    COBEAM_UNROLL
    for (int chain = 0; chain < kChains; ++chain) sums[chain] = sums[chain] * factor + factor;
  }
  for (const V sum : sums) opaque = static_cast<float>(sum_lanes(sum));
  return 1e9 * kChains * kSteps * kLanes<V> / static_cast<double>(Clock{}.now() - started);
}

}  // namespace cobeam::probes
