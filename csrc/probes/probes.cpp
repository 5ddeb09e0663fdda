#include "probes/probes.hpp"

#include <vector>

#include "kernels/woodbury.hpp"
#include "runtime/buffer.hpp"
#include "runtime/deadline.hpp"

namespace cobeam::probes {
namespace {

template <class T>
using Wide = Vector<T, kWideBytes / sizeof(T)>;

template <class T>
void from_lanes(const Split<Wide<T>>* data, Index entries, std::complex<T>* to) {
  scatter(&data->re, 2 * entries, 1, reinterpret_cast<T*>(to), 2 * entries, kLanes<Wide<T>>);
}

}  // namespace

Index vector_bytes() noexcept { return kWideBytes; }

template <class T>
void woodbury_beams(const std::complex<T>* g, const T* root, Index users, Index antennas,
                    std::complex<T>* gram_out, std::complex<T>* inverse_out, T* own_out,
                    std::complex<T>* beams_out) {
  using V = Wide<T>;
  constexpr int N = kLanes<V>;
  const Index stride = antennas + N, square = users * users, plane = users * stride;
  Buffer<V> planes(3 * plane), mixture(3 * square), roots(users), own(users), power(antennas);
  Buffer<Split<V>> k(square), inverse(square), upper(square), beams(antennas * users);

  const Planes<V> channel{&planes[0], &planes[plane], &planes[2 * plane], stride};
  const std::vector<T> ones(2 * stride, 1);
  const T* subbands[N];
  for (int l = 0; l < N; ++l) subbands[l] = reinterpret_cast<const T*>(g + l * users * antennas);
  for (Index i = 0; i < users; ++i) {
    gather<V>(subbands, 2 * i * antennas, 2 * users * antennas, antennas, ones.data(), T{1},
              channel.at(i, 0));
    roots[i] = splat<V>(root[i]);
  }
  Prefetch nothing;
  gram<V>(channel, users, antennas, {k.data(), users}, nothing);
  woodbury<V>({k.data(), users}, roots.data(), users, {inverse.data(), users}, own.data(),
              {upper.data(), users});

  const Mixture<V> x{&mixture[0], &mixture[square], &mixture[2 * square], users};
  std::vector<Index> row(antennas), column(users);
  for (Index m = 0; m < antennas; ++m) row[m] = m * users * 2 * N;
  scatter(own.data(), users, 1, own_out, users, N);
  for (Index i = 0; i < users; ++i) {
    column[i] = i * 2 * N;
    for (Index j = 0; j < users; ++j)
      x.set(i, j, inverse[i * users + j].re * roots[i], inverse[i * users + j].im * roots[i]);
  }
  combine(channel, x, users, antennas, users,
          Destination<T>{reinterpret_cast<T*>(beams.data()), row.data(), column.data(), N},
          power.data(), nothing);
  from_lanes<T>(k.data(), square, gram_out);
  from_lanes<T>(inverse.data(), square, inverse_out);
  from_lanes<T>(beams.data(), antennas * users, beams_out);
}

template void woodbury_beams(const std::complex<float>*, const float*, Index, Index,
                             std::complex<float>*, std::complex<float>*, float*,
                             std::complex<float>*);
template void woodbury_beams(const std::complex<double>*, const double*, Index, Index,
                             std::complex<double>*, std::complex<double>*, double*,
                             std::complex<double>*);

void cholesky_factor(const std::complex<double>* a, Index n, std::complex<double>* factor) {
  using V = Wide<double>;
  Buffer<Split<V>> matrix(n * n);
  for (Index i = 0; i < n * n; ++i) matrix[i] = {splat<V>(a[i].real()), splat<V>(a[i].imag())};
  cholesky<V>({matrix.data(), n}, n);
  from_lanes<double>(matrix.data(), n * n, factor);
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
