// The rates of a sweep's beams: as the kernels say that they deliver, or measured on the channel.
#pragma once

#include "beamforming/former/cell_layout.hpp"
#include "beamforming/received_amplitudes.hpp"
#include "beamforming/receivers.hpp"

namespace cobeam {

/// Signal and interference for each cell, from each of several sources.
class Deliveries {
 public:
  Deliveries(Index sources, const CellLayout& layout)
      : cells_(layout.cells()),
        planes_(layout.tones > 1 ? 1 + layout.tones : 1),
        values_(2 * sources * planes_ * cells_) {}

  Delivered operator[](Index source) noexcept {
    double* signal = &values_[2 * source * planes_ * cells_];
    return {signal, signal + cells_, planes_ > 1 ? 2 * cells_ : 0};
  }

  /// Copies the means over the tones, which are all that prices depend on.
  void copy_means(const Deliveries& from) noexcept {
    for (Index at = 0; at < std::ssize(values_); at += 2 * planes_ * cells_)
      std::copy_n(&from.values_[at], 2 * cells_, &values_[at]);
  }

 private:
  Index cells_, planes_;
  std::vector<double> values_;
};

/// How much of the power in `Deliveries` is sent: group g's on a block times scale[g] *
/// boost[block].
struct SentPower {
  std::span<const double> scale, boost;
  double headroom;
};

class SweepScorer {
 public:
  /// `network`, `errors` and `receivers`, which is null for users of one antenna, must outlive it.
  /// The layout has a user for each stream.
  SweepScorer(const Problem& network, const PhaseErrors& errors, const CellLayout& layout,
              Receivers* receivers, int threads);

  /// Finds what one subband's precoder delivers on its channel `h`, while fetching `upcoming`.
  /// `exact` asks for double precision. False if that is not finite. Threads may do this at once
  /// for different subbands.
  bool measure(int thread, const Slot& slot, Index subband, Channel h, Channel precoder, bool exact,
               const std::array<Upcoming, 3>& upcoming) noexcept;

  /// The rate of each stream. A block that is `measured` counts as `measure` found it, and the
  /// others as the groups deliver. `measured` may be empty, and `outside` null.
  void stream_rates(Deliveries& groups, const SentPower& sent, const Delivered* outside,
                    std::span<const std::uint8_t> measured, std::span<double> rates) noexcept;

 private:
  struct Source {
    Delivered cells;
    double factor;
  };

  void add_error(int thread, const Slot& slot, Index subband, Channel precoder) noexcept;
  void multiply_in(std::span<const Source> sources, Index first, Index end) noexcept;
  template <class T>
  bool measure_in(int thread, const Slot& slot, Index subband, Channel h, Channel precoder,
                  const std::array<Upcoming, 3>& upcoming) noexcept;
  template <class T>
  double add_powers(const Slot& slot, Index subband, Index tone,
                    Rows<std::complex<T>> amplitudes) noexcept;

  const Problem& network_;
  const CellLayout layout_;
  Receivers* const receivers_;
  std::vector<ReceivedAmplitudes> amplitudes_;  // per thread
  std::vector<double> user_scale_;              // 1 over the root of the noise
  std::vector<std::vector<double>> sent_;       // per thread: each transmitter's watts on a subband
  Deliveries measured_;
  std::vector<Source> sources_;        // with room for all, so that it never grows
  std::vector<double> excess_, nats_;  // per cell of a pack
};

}  // namespace cobeam
