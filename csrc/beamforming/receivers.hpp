// Users of several antennas. Behind a fixed receive filter, each stream is a user of one antenna.
// So a method for such users takes turns with the filters, and the result is scored with joint
// decoding of a user's streams.
#pragma once

#include "beamforming/method.hpp"
#include "kernels/cholesky.hpp"
#include "kernels/complex.hpp"
#include "kernels/interleaved.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

Problem with_a_user_per_stream(const Problem& network);

/// Threads may call all but `score_and_adapt` at once, on different subbands. Each tone has
/// filters of its own, and tones are numbered across the carrier.
class Receivers {
 public:
  /// `network` must outlive it.
  Receivers(const Problem& network, Index pack_subbands, int threads);

  /// Points each user's filters along the strongest directions of its serving channel, on the
  /// middle tone. `h` starts at the subband.
  void aim(const Slot& slot, Channel h, Index subband) noexcept;

  /// The channel behind the filters, on `runs` of antennas, for up to a pack of subbands. It has
  /// the precision of `h`, which starts at the first of them, and is valid until this thread's next
  /// call.
  Channel filter(int thread, Channel h, Index first, Index count,
                 std::span<const AntennaRun> runs) noexcept;

  /// Forgets what users have received on a tone.
  void clear(Index tone) noexcept;
  /// Adds what one sync group sends them. Returns the power in that, to check that it is finite.
  template <class T>
  double add(int thread, const Slot& slot, Index tone, Rows<std::complex<T>> amplitudes) noexcept;
  /// Adds interference of this power at each of a user's antennas, from all directions alike.
  void add_white(Index tone, Index user, double power) noexcept;

  /// Each user's rate if what it received on subband f is scaled by power[f]. With `adapt`, it also
  /// moves the filters towards the best for that.
  void score_and_adapt(std::span<const double> power, bool adapt, std::span<double> rates) noexcept;

 private:
  using V = Vector<double, 4>;  // a cell in each lane

  struct Scratch {
    Buffer<Complex> filtered, rows;
  };

  /// `Size` is the count of antennas and of streams if it is known, and otherwise 0.
  template <Index Size, class T>
  double add_sized(int thread, const Slot& slot, Index tone,
                   Rows<std::complex<T>> amplitudes) noexcept;
  template <Index Size>
  void factorise(const Complex* const (&cells)[kLanes<V>], V power) noexcept;
  template <Index Size>
  void improve_filters(Index first_cell, Index count, Index stream) noexcept;

  const Problem& network_;
  const Index rx_, streams_, cells_, square_;
  std::vector<double> user_scale_;  // 1 over the root of the noise
  std::vector<Complex> filters_;    // (cells, streams, rx)
  // Per cell: the lower triangles of the (rx, rx) covariances of interference and of signal, and
  // for each stream its filter times its own covariance.
  std::vector<Complex> received_;
  std::vector<double> sinr_;  // per cell, of one antenna with the same rate
  std::vector<Scratch> scratch_;
  Buffer<Split<V>> disturbance_, total_;  // Cholesky factors
};

}  // namespace cobeam
