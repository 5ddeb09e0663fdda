#include "tracking/reciprocity.hpp"

#include "kernels/beam_product.hpp"

namespace cobeam::tracking {
namespace {

// So many calibrations in a row that are no newer than the latest show that its slot was wrong.
constexpr int kOutdatedToRestart = 3;

}  // namespace

Reciprocity::Reciprocity(const Geometry& geometry, SharedClocks& shared)
    : geometry_(geometry),
      carrier_{0, geometry.problem.subbands, 0, geometry.tones},
      shared_(shared),
      clocks_(geometry.problem),
      reader_(geometry),
      response_(geometry.vectors * geometry.tones, Pages::kSmall),
      given_(geometry.vectors * geometry.tones, Pages::kSmall),
      gains_(geometry, 1),
      errors_(geometry.links) {}

void Reciprocity::restart() noexcept {
  latest_.reset();
  for (std::atomic<double>& error : errors_) error = 0;
  shared_.are_followed = false;
}

/// Copies the factors to `given_`, and returns whether all are in range.
bool Reciprocity::take_in(const Calibration& calibration) noexcept {
  const Index antennas = geometry_.problem.antennas();
  bool are_usable = true;
  for (Index f = 0; f < geometry_.tones; ++f)
    for (Index v = 0; v < geometry_.vectors; ++v) {
      const Index lanes = std::min<Index>(N, antennas - v * N);
      V parts[2] = {};
      std::memcpy(parts, calibration.factors + 8 * (f * calibration.has_tones * antennas + v * N),
                  8 * lanes);
      const V size = squared(given_[v * geometry_.tones + f] = deinterleaved(parts[0], parts[1]));
      const auto is_padding = Packing<float, N, 1>::user_numbers() >= static_cast<int>(lanes);
      constexpr float kMost = Calibration::kRange * Calibration::kRange;
      are_usable &= all_lanes(is_padding | ((size > 0.99f / kMost) & (size < 1.01f * kMost)));
    }
  return are_usable;
}

Calibrated Reciprocity::calibrate(const Calibration& calibration, bool is_learnt) noexcept {
  if (!take_in(calibration)) return Calibrated::kOutOfRange;
  const std::int64_t slot = calibration.slot;
  if (latest_ && slot < *latest_ && ++outdated_ < kOutdatedToRestart) return Calibrated::kOutdated;
  const bool is_first = !latest_ || slot < *latest_;
  latest_ = slot;
  outdated_ = 0;
  gains_.clear();
  for (Index v = 0; v < geometry_.vectors; ++v) {
    V sum{};
    for (const Z& z : std::span(&given_[v * geometry_.tones], geometry_.tones)) sum += squared(z);
    geometry_.collect(sum, v, gains_[0]);
  }
  for (Index b = 0; b < geometry_.links; ++b)
    gains_[0][b] /= static_cast<float>(geometry_.tones * geometry_.problem.antennas(b));
  if (is_first) {
    std::swap(response_, given_);
    shared_.update(clocks_, [&](StationClocks& clocks) { clocks.start(slot, is_learnt); });
    shared_.are_followed = true;
    return Calibrated::kTaken;
  }

  reader_.compare(carrier_, geometry_.vectors, given_.data(), response_.data(), -1);
  reader_.turn(carrier_, geometry_.vectors, given_.data(), response_.data());
  for (ClockReading& reading : reader_.readings)
    for (const Aspect aspect : {kPhase, kTiming}) {
      // A station whose response is all new reads 0, which holds for the new response.
      const double noise = reading.variance[aspect] < kInfinity ? reading.variance[aspect] : 0;
      reading.turn[aspect] /= -2;
      reading.variance[aspect] = noise / 4;
    }
  shared_.update(clocks_, [&](StationClocks& clocks) { clocks.calibrate(slot, reader_.readings); });
  return Calibrated::kTaken;
}

void Reciprocity::forecast(std::int64_t slot, Z* factors, double* phase_error) noexcept {
  shared_.refresh(clocks_);
  for (Index b = 0; b < geometry_.links; ++b) {
    reader_.readings[b].turn = clocks_.of_downlink(b, slot);
    errors_[b].store(phase_error[b] = clocks_.error(b, slot), std::memory_order_relaxed);
  }
  reader_.turn(carrier_, geometry_.vectors, response_.data(), factors);
}

void Reciprocity::apply(const Z* factors, Index subband, Index rows, AntennaRun wanted,
                        std::complex<float>* h) const noexcept {
  const Index antennas = geometry_.problem.antennas(), tones = geometry_.problem.tones;
  for (Index t = 0; t < tones; ++t, h += rows * antennas)
    for (Index v = wanted.first / N; v < divide_up(wanted.first + wanted.count, N); ++v) {
      const Z factor = factors[v * geometry_.tones + subband * tones + t];
      const Index lanes = std::min<Index>(N, antennas - v * N);
      V straight[2], crossed[2];
      interleave<Packing<float, N, 1>>({factor.re, factor.re}, straight);
      interleave<Packing<float, N, 1>>({-factor.im, factor.im}, crossed);
      for (Index row = 0; row < rows; ++row) {
        std::complex<float>* const entries = h + row * antennas + v * N;
        for (int half = 0; half < 2 && lanes == N; ++half) {
          float* const reals = reinterpret_cast<float*>(entries) + half * N;
          const V x = load<V>(reals);
          store(reals, x * straight[half] + swap_lanes<1>(x) * crossed[half]);
        }
        for (Index l = 0; l < lanes && lanes < N; ++l)
          entries[l] = times(entries[l], {factor.re[l], factor.im[l]});
      }
    }
}

}  // namespace cobeam::tracking
