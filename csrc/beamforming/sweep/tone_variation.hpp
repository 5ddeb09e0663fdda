// What a channel varies between its sounded tones (docs/equations.md, "Tones").
//
// Nulls that are dug on the tones do not hold between them. What leaks through is about a fixed
// share of the power by which a link's tones deviate from their mean, so it is priced as an error.
#pragma once

#include <numeric>

#include "beamforming/channel_reader.hpp"
#include "kernels/complex.hpp"
#include "model/phase_errors.hpp"

namespace cobeam {

class ToneVariation {
 public:
  ToneVariation(const Problem& network, bool has_cap)
      : network_(network),
        share_(has_cap ? kShareWithCap : kShare),
        by_antenna_(network.users * 2 * network.antennas()),
        error_(network.users * network.transmitters()) {
    for (const std::vector<Index>& members : network.active_groups())
      if (members.size() > 1 || network.antennas(members[0]) > 1)  // a lone antenna digs no nulls
        groups_.push_back(runs_of(network, members));
  }

  void restart() noexcept { forecasts_ = 0; }

  /// (users, transmitters), in the units of |h|^2, from a few subbands of the slot.
  const double* measure(const Slot& slot, ChannelReader& reader,
                        const PhaseErrors& phases) noexcept {
    if (slot.error && forecasts_++ % kForecastsPerMeasure != 0) return error_.data();
    if (!slot.error) restart();
    std::ranges::fill(by_antenna_, 0.0f);
    const Index samples = 1 + network_.subbands / kSubbandsPerSample,
                reals = 2 * network_.antennas();
    for (Index i = 0; i < samples; ++i)
      reader.read(slot, (2 * i + 1) * network_.subbands / (2 * samples), 1)
          .reals([&](const auto* h) {
            for (Index row = 0; row < (network_.tones - 1) * network_.users * network_.rx;
                 ++row, h += reals) {
              const Index user = row / network_.rx % network_.users;
              for (const std::vector<AntennaRun>& runs : groups_)
                add_difference(h, h + 2 * network_.tone_entries(), runs,
                               1 / std::sqrt(network_.noise[user]), &by_antenna_[user * reals]);
            }
          });

    // Neighbours are 1 / T of a subband apart, and what lies between them falls as T^-4.
    const Index tones = network_.tones, transmitters = network_.transmitters();
    const double share =
        share_ / static_cast<double>(tones * tones * (tones - 1) * samples * network_.rx);
    for (Index b = 0; b < transmitters; ++b) {
      const double own_share = share * std::lerp(kLeftOutOfPhase, 1, phases.nulling(b));
      for (Index k = 0; k < network_.users; ++k) {
        const float* first = &by_antenna_[k * reals + 2 * network_.first_antenna[b]];
        const float mean = std::accumulate(first, first + 2 * network_.antennas(b), 0.0f) /
                           static_cast<float>(network_.antennas(b));
        error_[k * transmitters + b] = mean < kInfinity ? own_share * network_.noise[k] * mean : 0;
      }
    }
    return error_.data();
  }

 private:
  // Of the deviation of two tones from their mean. A cap needs more, since it takes power from
  // those who seem to have enough. Far more would hold power back where the link itself limits the
  // rate.
  static constexpr double kShare = 0.005, kShareWithCap = 0.025;
  // Of that, without nulls across stations, whose tones differ far more than one station's do.
  static constexpr double kLeftOutOfPhase = 0.2;
  static constexpr Index kSubbandsPerSample = 40;
  // Forecasts follow each other closely, and their own error is far larger than a change of this.
  static constexpr std::uint32_t kForecastsPerMeasure = 8;

  /// Adds the squares of the parts of (a - b) * unit. A sync group's phase means nothing to a
  /// receiver, so b is first turned to agree with a.
  template <class T>
  static void add_difference(const T* a, const T* b, std::span<const AntennaRun> runs, double unit,
                             float* __restrict sums) noexcept {
    const auto scale = static_cast<T>(unit);
    Vector<T, 2> along{}, across{};
    for (const AntennaRun run : runs)
      for (Index i = 2 * run.first; i < 2 * (run.first + run.count); i += 2) {
        const auto x = load<Vector<T, 2>>(a + i) * scale, y = load<Vector<T, 2>>(b + i) * scale;
        along += x * y;
        across += x * swap_lanes<1>(y);
      }
    const Complex product(along[0] + along[1], across[1] - across[0]);
    const Complex turn =
        product * (unit / (std::sqrt(squared(product)) + std::numeric_limits<float>::min()));
    const auto re = static_cast<T>(turn.real()), im = static_cast<T>(turn.imag());
    for (const AntennaRun run : runs)
      for (Index i = 2 * run.first; i < 2 * (run.first + run.count); i += 2) {
        const T x = a[i] * scale - b[i] * re + b[i + 1] * im,
                y = a[i + 1] * scale - b[i + 1] * re - b[i] * im;
        sums[i] += static_cast<float>(x * x);
        sums[i + 1] += static_cast<float>(y * y);
      }
  }

  const Problem& network_;
  const double share_;
  std::vector<std::vector<AntennaRun>> groups_;
  std::vector<float> by_antenna_;  // (users, antennas, re/im), over the noise
  std::vector<double> error_;
  std::uint32_t forecasts_ = 0;
};

}  // namespace cobeam
