// What each sync group's beams bring to each receive antenna, by a product with the channel.
#pragma once

#include <algorithm>

#include "kernels/interleaved.hpp"
#include "model/phase_errors.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

/// Holds scratch memory, so each thread needs its own.
class ReceivedAmplitudes {
 public:
  /// Rows of amplitudes are padded with zeros to a multiple of this.
  static constexpr Index kPadding = 4;

  /// Both must outlive it.
  explicit ReceivedAmplitudes(const Problem& network, const PhaseErrors* errors = nullptr)
      : network_(network),
        errors_(errors),
        members_(network.active_groups()),
        rows_(network.users * network.rx),
        antennas_(network.antennas()),
        columns_(network.users * network.streams),
        stride_(round_up(columns_, kPadding)),
        single_(2 * rows_ * stride_, Pages::kSmall),
        double_(2 * rows_ * stride_, Pages::kSmall),
        wide_channel_(network.tone_entries(), Pages::kSmall),
        wide_precoder_(network.precoder_entries(), Pages::kSmall) {
    for (const auto& members : members_) groups_.push_back(runs_of(network, members));
    const auto [least, most] = std::minmax_element(network.noise.begin(), network.noise.end());
    single_has_the_range_ = *least > 1 / kNoiseRange && *most < kNoiseRange;
  }

  /// Whether single precision can be tried on these arrays.
  bool suits_single(Channel h, Channel precoder) const noexcept {
    return single_has_the_range_ && !h.is_double && !precoder.is_double;
  }

  /// For one tone, calls visit with each group's (users x rx, users x streams) amplitudes, which
  /// it may change. What a transmitter sends out of phase counts as another group. T can be float
  /// only if `suits_single`.
  template <class T, class Visit>
  void for_each_group(Channel h, Channel precoder, std::array<Upcoming, 3> upcoming,
                      Visit visit) noexcept {
    const std::complex<T>*a = as<T>(h, rows_, wide_channel_),
          *b = as<T>(precoder, columns_, wide_precoder_);
    Rows<std::complex<T>> y{nullptr, stride_};
    if constexpr (sizeof(T) == 4)
      y.data = single_.data();
    else
      y.data = double_.data();
    const auto multiply = [&](AntennaRun run, bool adds) {
      multiply_interleaved<T>({a + run.first, antennas_}, {b + run.first * columns_, columns_}, y,
                              {rows_, run.count, columns_}, adds, std::exchange(upcoming, {}));
    };
    for (std::size_t g = 0; g < groups_.size(); ++g) {
      if (!errors_ || !errors_->is_any_among(members_[g])) {
        for (const AntennaRun& run : groups_[g]) multiply(run, &run != &groups_[g].front());
        visit(y);
        continue;
      }
      const Index entries = rows_ * stride_;
      std::fill_n(y.data + entries, entries, 0);
      for (const Index member : members_[g]) {
        multiply({network_.first_antenna[member], network_.antennas(member)}, false);
        errors_->split(member, y.data, y.data + entries, entries);
        visit(y);
      }
      visit({y.data + entries, stride_});
    }
  }

 private:
  // Watts within this factor of 1 leave the amplitudes near the noise inside single precision.
  static constexpr double kNoiseRange = 1e40;

  template <class T>
  const std::complex<T>* as(Channel array, Index per_antenna,
                            Buffer<std::complex<double>>& widened) noexcept {
    if (array.is_double == (sizeof(T) == 8)) return static_cast<const std::complex<T>*>(array.data);
    copy_scaled(static_cast<const float*>(array.data), 2 * per_antenna * antennas_, 1,
                reinterpret_cast<double*>(widened.data()));
    return reinterpret_cast<const std::complex<T>*>(widened.data());
  }

  const Problem& network_;
  const PhaseErrors* const errors_;
  const std::vector<std::vector<Index>> members_;  // of each group
  const Index rows_, antennas_, columns_, stride_;
  std::vector<std::vector<AntennaRun>> groups_;
  bool single_has_the_range_;
  Buffer<std::complex<float>> single_;
  Buffer<std::complex<double>> double_, wide_channel_, wide_precoder_;
};

}  // namespace cobeam
