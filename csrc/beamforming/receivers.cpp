#include "beamforming/receivers.hpp"

#include "kernels/rates.hpp"

namespace cobeam {
namespace {

constexpr Index kRowPadding = 2;  // complex numbers in a vector
// Rounding can leave a singular covariance indefinite, by more than the noise that is added.
constexpr double kCovarianceLoading = 1 + 16 * std::numeric_limits<double>::epsilon();
constexpr double kSilentStream = 1e-200, kHighestSinr = 1e300;

/// The sum of a[i] conj(b[i]) over an even count.
COBEAM_INLINE Complex padded_inner_product(const Complex* a, const Complex* b,
                                           Index count) noexcept {
  using V = Vector<double, 2 * kRowPadding>;
  V straight{}, crossed{};
  for (Index i = 0; i < count; i += kRowPadding) {
    const V x = load<V>(reinterpret_cast<const double*>(a + i));
    const V y = load<V>(reinterpret_cast<const double*>(b + i));
    straight += x * y;
    crossed += x * V{y[1], y[0], y[3], y[2]};
  }
  return {(straight[0] + straight[2]) + (straight[1] + straight[3]),
          (crossed[1] + crossed[3]) - (crossed[0] + crossed[2])};
}

/// Adds scale^2 Y Y^H to the lower triangle of a 2 x 2 covariance, for two rows of an even length.
template <class T>
COBEAM_INLINE void add_two_rows(const std::complex<T>* y, Index stride, Index length, double scale,
                                Complex* covariance) noexcept {
  using V = Vector<double, 2 * kRowPadding>;
  V first{}, second{}, straight{}, crossed{};
  for (Index i = 0; i < length; i += kRowPadding) {
    const V a = load<V>(reinterpret_cast<const T*>(y + i));
    const V b = load<V>(reinterpret_cast<const T*>(y + stride + i));
    first += a * a;
    second += b * b;
    straight += b * a;
    crossed += b * swap_lanes<1>(a);
  }
  const auto sum = [&](V x) { return scale * scale * ((x[0] + x[2]) + (x[1] + x[3])); };
  covariance[0] += sum(first);
  covariance[2] += Complex(sum(straight), sum(crossed * V{-1, 1, -1, 1}));
  covariance[3] += sum(second);
}

}  // namespace

Problem with_a_user_per_stream(const Problem& network) {
  Problem result = network;
  result.users *= network.streams;
  result.rx = result.streams = 1;
  result.noise.clear();
  result.serving.clear();
  for (Index i = 0; i < result.users; ++i) {
    const auto row = network.serving.begin() + i / network.streams * network.transmitters();
    result.noise.push_back(network.noise[i / network.streams]);
    result.serving.insert(result.serving.end(), row, row + network.transmitters());
  }
  return result;
}

Receivers::Receivers(const Problem& network, Index pack_subbands, int threads)
    : network_(network),
      rx_(network.rx),
      streams_(network.streams),
      cells_(network.subbands * network.tones * network.users),
      square_(rx_ * rx_),
      filters_(cells_ * streams_ * rx_),
      received_(cells_ * (2 * square_ + streams_ * rx_)),
      sinr_(cells_),
      disturbance_(square_),
      total_(square_) {
  for (const double noise : network.noise) user_scale_.push_back(1 / std::sqrt(noise));
  for (int thread = 0; thread < threads; ++thread)
    scratch_.push_back(
        {Buffer<Complex>(pack_subbands * network.tones * network.precoder_entries(), Pages::kSmall),
         Buffer<Complex>(rx_ * round_up(network.users * streams_, kRowPadding))});
}

void Receivers::aim(const Slot& slot, Channel h, Index subband) noexcept {
  const Index antennas = network_.antennas(), tones = network_.tones, users = network_.users;
  // As reals, since complex numbers would be zeroed on every call.
  double storage[2][2 * kMaxRx * kMaxRx];
  Complex *gram = reinterpret_cast<Complex*>(storage[0]),
          *vectors = reinterpret_cast<Complex*>(storage[1]);
  for (Index k = 0; k < users; ++k) {
    std::fill_n(gram, square_, Complex{});
    h.reals([&](const auto* reals) {
      const auto* rows = as_complex(reals) + (tones / 2 * users + k) * rx_ * antennas;
      for (Index b = 0; b < network_.transmitters(); ++b) {
        if (!network_.serves(b, k) || slot.leaves_out(k)) continue;
        const double share = network_.budget[b] / network_.noise[k];
        for (Index r = 0; r < rx_; ++r)
          for (Index c = 0; c <= r; ++c) {
            Complex sum;
            for (Index m = network_.first_antenna[b]; m < network_.first_antenna[b + 1]; ++m)
              sum += times(rows[r * antennas + m], std::conj(Complex(rows[c * antennas + m])));
            gram[r * rx_ + c] += share * sum;
            gram[c * rx_ + r] = std::conj(gram[r * rx_ + c]);
          }
      }
    });
    diagonalise(gram, vectors, rx_);
    for (Index s = 0; s < streams_; ++s) {
      Index top = 0;
      for (Index r = 1; r < rx_; ++r)
        if (gram[r * rx_ + r].real() > gram[top * rx_ + top].real()) top = r;
      gram[top * rx_ + top] = -kInfinity;
      for (Index tone = subband * tones; tone < (subband + 1) * tones; ++tone)
        adjoint(&vectors[top * rx_], rx_, 1, &filters_[((tone * users + k) * streams_ + s) * rx_]);
    }
  }
}

Channel Receivers::filter(int thread, Channel h, Index first, Index count,
                          std::span<const AntennaRun> runs) noexcept {
  const Index antennas = network_.antennas(), cells = network_.tones * network_.users;
  void* const filtered = scratch_[thread].filtered.data();
  h.reals([&]<class T>(const T* reals) {
    T storage[2 * kMaxRx * kMaxRx];
    for (Index i = 0, cell = first * cells; i < count * cells; ++i, ++cell) {
      const double* exact = reinterpret_cast<const double*>(&filters_[cell * streams_ * rx_]);
      for (Index j = 0; j < 2 * streams_ * rx_; j += 2)
        store(storage + j, load<Vector<double, 2>>(exact + j));
      const std::complex<T>* rows = as_complex(reals) + i * rx_ * antennas;
      std::complex<T>* to = static_cast<std::complex<T>*>(filtered) + i * streams_ * antennas;
      for (const AntennaRun run : runs)
        multiply_interleaved<T>({as_complex(storage), rx_}, {rows + run.first, antennas},
                                {to + run.first, antennas}, {streams_, rx_, run.count});
    }
  });
  return {filtered, h.is_double};
}

void Receivers::clear(Index tone) noexcept {
  const Index length = network_.users * (2 * square_ + streams_ * rx_);
  std::fill_n(received_.begin() + tone * length, length, Complex{});
}

void Receivers::add_white(Index tone, Index user, double power) noexcept {
  Complex* interference =
      &received_[(tone * network_.users + user) * (2 * square_ + streams_ * rx_)];
  for (Index r = 0; r < rx_; ++r) interference[r * rx_ + r] += power;
}

template <Index Size, class T>
double Receivers::add_sized(int thread, const Slot& slot, Index tone,
                            Rows<std::complex<T>> amplitudes) noexcept {
  const Index rx = Size ? Size : rx_, streams = Size ? Size : streams_, square = rx * rx;
  const Index users = network_.users, width = round_up(users * streams, kRowPadding);
  Complex* const rows = scratch_[thread].rows.data();
  double power = 0;
  for (Index k = 0, cell = tone * users; k < users; ++k, ++cell) {
    if (slot.leaves_out(k)) continue;
    Complex* const interference = &received_[cell * (2 * square + streams * rx)];
    Complex *const signal = interference + square, *const filtered = signal + square;
    std::complex<T>* const y = amplitudes.data + k * rx * amplitudes.stride;
    for (Index s = 0; s < streams; ++s) {
      double storage[2 * kMaxRx];
      Complex *const own = reinterpret_cast<Complex*>(storage), output;
      for (Index r = 0; r < rx; ++r) {
        own[r] =
            user_scale_[k] * Complex(std::exchange(y[r * amplitudes.stride + k * streams + s], {}));
        output += times(filters_[(cell * streams + s) * rx + r], own[r]);
      }
      for (Index r = 0; r < rx; ++r) {
        filtered[s * rx + r] += times(output, std::conj(own[r]));
        for (Index c = 0; c <= r; ++c) signal[r * rx + c] += times(own[r], std::conj(own[c]));
      }
    }
  }
  // A pass of its own, since a vector cannot be loaded soon after one of its lanes was stored.
  for (Index k = 0, cell = tone * users; k < users; ++k, ++cell) {
    if (slot.leaves_out(k)) continue;
    Complex* const interference = &received_[cell * (2 * square + streams * rx)];
    const Complex* const signal = interference + square;
    const std::complex<T>* const y = amplitudes.data + k * rx * amplitudes.stride;
    if constexpr (Size == 2) {
      add_two_rows(y, amplitudes.stride, width, user_scale_[k], interference);
      power += (interference[0] + interference[3] + signal[0] + signal[3]).real();
      continue;
    }
    for (Index r = 0; r < rx; ++r) {
      const T* from = reinterpret_cast<const T*>(y + r * amplitudes.stride);
      double* to = reinterpret_cast<double*>(rows + r * width);
      for (Index i = 0; i < 2 * width; i += kLanes<V>)
        store(to + i, load<V>(from + i) * user_scale_[k]);
      for (Index c = 0; c <= r; ++c)
        interference[r * rx + c] += padded_inner_product(rows + r * width, rows + c * width, width);
      power += interference[r * rx + r].real() + signal[r * rx + r].real();
    }
  }
  return power;
}

template <class T>
double Receivers::add(int thread, const Slot& slot, Index tone,
                      Rows<std::complex<T>> amplitudes) noexcept {
  if (sizeof(T) == 4 && rx_ == 2 && streams_ == 2)
    return add_sized<sizeof(T) == 4 ? 2 : 0>(thread, slot, tone, amplitudes);
  return add_sized<0>(thread, slot, tone, amplitudes);
}

template double Receivers::add(int, const Slot&, Index, Rows<std::complex<float>>) noexcept;
template double Receivers::add(int, const Slot&, Index, Rows<Complex>) noexcept;

/// Factorises the covariance of noise plus interference, and that of all that is received.
template <Index Size>
void Receivers::factorise(const Complex* const (&cells)[kLanes<V>], V power) noexcept {
  const Index rx = Size ? Size : rx_, square = rx * rx;
  const auto gather = [&](Index at) {
    return Split<V>{
        V{cells[0][at].real(), cells[1][at].real(), cells[2][at].real(), cells[3][at].real()} *
            power,
        V{cells[0][at].imag(), cells[1][at].imag(), cells[2][at].imag(), cells[3][at].imag()} *
            power};
  };
  for (Index r = 0; r < rx; ++r) {
    for (Index at = r * rx; at <= r * rx + r; ++at) {
      const Split<V> interference = gather(at), signal = gather(square + at);
      disturbance_[at] = interference;
      total_[at] = {interference.re + signal.re, interference.im + signal.im};
    }
    for (V* diagonal : {&disturbance_[r * rx + r].re, &total_[r * rx + r].re})
      *diagonal = *diagonal * kCovarianceLoading + 1;
  }
  cholesky<V>({disturbance_.data(), rx}, rx);
  cholesky<V>({total_.data(), rx}, rx);
}

/// filter <- filter * stream * (all that is received)^-1, at unit norm. That is the MMSE filter if
/// one sync group sends the stream, and a step towards the best one otherwise. The filter of a
/// silent stream only turns away from what is received.
template <Index Size>
void Receivers::improve_filters(Index first_cell, Index count, Index stream) noexcept {
  const Index rx = Size ? Size : rx_, square = rx * rx;
  const Index streams = Size ? Size : streams_;
  const Square<V> factor{total_.data(), rx};
  const Complex* start[kLanes<V>];
  for (Index l = 0; l < kLanes<V>; ++l) {
    const Index cell = first_cell + std::min(l, count - 1);
    const Complex* filtered =
        &received_[cell * (2 * square + streams * rx) + 2 * square + stream * rx];
    const bool silent = !(squared_norm({filtered, filtered + rx}) > kSilentStream);
    start[l] = silent ? &filters_[(cell * streams + stream) * rx] : filtered;
  }
  Split<V> x[kMaxRx];
  for (Index j = 0; j < rx; ++j) {  // x L^H = start
    Split<V> sum{{start[0][j].real(), start[1][j].real(), start[2][j].real(), start[3][j].real()},
                 {start[0][j].imag(), start[1][j].imag(), start[2][j].imag(), start[3][j].imag()}};
    for (Index t = 0; t < j; ++t) {
      sum.re -= x[t].re * factor[j][t].re + x[t].im * factor[j][t].im;
      sum.im -= x[t].im * factor[j][t].re - x[t].re * factor[j][t].im;
    }
    x[j] = {sum.re * factor[j][j].re, sum.im * factor[j][j].re};
  }
  V energy{};
  for (Index j = rx - 1; j >= 0; --j) {  // and then x L = that
    Split<V> sum = x[j];
    for (Index t = j + 1; t < rx; ++t) {
      sum.re -= x[t].re * factor[t][j].re - x[t].im * factor[t][j].im;
      sum.im -= x[t].im * factor[t][j].re + x[t].re * factor[t][j].im;
    }
    x[j] = {sum.re * factor[j][j].re, sum.im * factor[j][j].re};
    energy += squared(x[j]);
  }
  const V scale = 1 / square_root(energy);
  for (Index l = 0; l < count; ++l) {
    if (!(energy[l] > 0 && energy[l] < kInfinity)) continue;
    Complex* filter = &filters_[((first_cell + l) * streams + stream) * rx];
    for (Index r = 0; r < rx; ++r) filter[r] = {x[r].re[l] * scale[l], x[r].im[l] * scale[l]};
  }
}

void Receivers::score_and_adapt(std::span<const double> power, bool adapt,
                                std::span<double> rates) noexcept {
  const bool two_by_two = rx_ == 2 && streams_ == 2;
  const auto users = static_cast<std::uint32_t>(network_.users);
  const auto subband_cells = static_cast<std::uint32_t>(network_.tones * users);
  for (Index first = 0; first < cells_; first += kLanes<V>) {
    const Index count = std::min<Index>(kLanes<V>, cells_ - first);
    const Complex* cells[kLanes<V>];
    V scale{};
    for (Index l = 0; l < kLanes<V>; ++l) {
      const auto cell = static_cast<std::uint32_t>(first + std::min(l, count - 1));
      cells[l] = &received_[cell * (2 * square_ + streams_ * rx_)];
      scale[l] = power[cell / subband_cells];
    }
    two_by_two ? factorise<2>(cells, scale) : factorise<0>(cells, scale);
    // 1 + SINR = det(total) / det(disturbance), and the factors' diagonals are stored inverted.
    V root = splat<V>(1);
    for (Index r = 0; r < rx_; ++r) root *= disturbance_[r * rx_ + r].re / total_[r * rx_ + r].re;
    const V sinr = root > 1 ? at_most(root * root - 1, splat<V>(kHighestSinr)) : V{};
    for (Index l = 0; l < count; ++l) sinr_[first + l] = sinr[l];
    for (Index s = 0; adapt && s < streams_; ++s)
      two_by_two ? improve_filters<2>(first, count, s) : improve_filters<0>(first, count, s);
  }
  for (Index k = 0; k < users; ++k)
    rates[k] = mean_rate(network_.subbands * network_.tones,
                         [&](Index f) { return sinr_[f * users + k]; });
}

}  // namespace cobeam
