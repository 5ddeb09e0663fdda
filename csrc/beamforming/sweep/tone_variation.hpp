// What a channel varies between its sounded tones (docs/equations.md, "Tones").
//
// Nulls that are dug on the tones do not hold between them. What leaks through is about a fixed
// share of the power by which a link's tones deviate from their mean, so it is priced as an error.
#pragma once

#include "beamforming/channel_reader.hpp"
#include "kernels/complex.hpp"

namespace cobeam {

class ToneVariation {
 public:
  explicit ToneVariation(const Problem& network)
      : network_(network),
        groups_(std::ranges::max(network.group) + 1),
        antennas_(groups_.size()),
        links_(network.transmitters()),
        error_(network.users * network.transmitters()) {
    for (Index b = 0; b < network.transmitters(); ++b)
      antennas_[network.group[b]] += network.antennas(b);
  }

  /// (users, transmitters), in the units of |h|^2, from a few subbands of the slot.
  const double* measure(const Slot& slot, ChannelReader& reader) noexcept {
    std::ranges::fill(error_, 0.0);
    const Index samples =
        std::min(network_.subbands, kLeastSamples + network_.subbands / kSubbandsPerSample);
    // Neighbours are 1 / T of a subband apart, and what lies between them falls as T^-4.
    const auto tones = static_cast<double>(network_.tones);
    const double weight = kShareOfTwoTones / (tones * tones * (tones - 1) *
                                              static_cast<double>(samples * network_.rx));
    for (Index i = 0; i < samples; ++i)
      reader.read(slot, (2 * i + 1) * network_.subbands / (2 * samples), 1)
          .reals([&](const auto* reals) {
            for (Index row = 0; row < (network_.tones - 1) * network_.users * network_.rx; ++row) {
              const auto* tone = as_complex(reals) + row * network_.antennas();
              add_difference(tone, tone + network_.tone_entries(), weight,
                             &error_[row / network_.rx % network_.users * network_.transmitters()]);
            }
          });
    for (double& error : error_) error = error < kInfinity ? error : 0;
    return error_.data();
  }

 private:
  // Of the deviation of two tones from their mean. In ray-traced streets, 0.03 to 0.1 do alike.
  static constexpr double kShareOfTwoTones = 0.05;
  static constexpr Index kLeastSamples = 1, kSubbandsPerSample = 24;

  /// A sync group's phase means nothing to a receiver, so |a - b|^2 is taken at the best one.
  template <class T>
  void add_difference(const std::complex<T>* a, const std::complex<T>* b, double weight,
                      double* error) noexcept {
    const Index transmitters = network_.transmitters();
    const Index* const first = network_.first_antenna.data();
    std::ranges::fill(groups_, Complex{});
    for (Index t = 0; t < transmitters; ++t) {
      Link link{};
      for (Index m = first[t]; m < first[t + 1]; ++m) {
        link.power += squared(a[m]) + squared(b[m]);
        link.product += times(a[m], std::conj(b[m]));
      }
      groups_[network_.group[t]] += link.product;
      links_[t] = link;
    }
    for (Complex& turn : groups_)
      turn /= std::sqrt(squared(turn)) + std::numeric_limits<double>::min();
    for (Index t = 0; t < transmitters; ++t) {
      if (antennas_[network_.group[t]] == 1) continue;  // a lone antenna digs no nulls
      const double difference =
          links_[t].power -
          2 * times(links_[t].product, std::conj(groups_[network_.group[t]])).real();
      error[t] += weight * std::max(difference, 0.0) / static_cast<double>(first[t + 1] - first[t]);
    }
  }

  struct Link {
    double power;
    Complex product;
  };

  const Problem& network_;
  std::vector<Complex> groups_;
  std::vector<Index> antennas_;  // per group
  std::vector<Link> links_;
  std::vector<double> error_;
};

}  // namespace cobeam
