// The best beams so far and a candidate, in the caller's layout but with every budget as 1.
#pragma once

#include <array>
#include <span>

#include "beamforming/former/cell_layout.hpp"
#include "model/problem.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

/// What turns stored beams into a precoder: transmitter b sends amplitude[b] times them.
class Amplitudes {
 public:
  explicit Amplitudes(const Problem& problem);

  /// Gives each group `scale[group]` times its stored power, less the headroom.
  void set(const Problem& problem, const std::vector<Group>& groups, std::span<const double> scale,
           double headroom) noexcept;
  const double* data() const noexcept { return amplitude_.data(); }

  /// to = boost * amplitude * from, for `count` subbands, while fetching `upcoming`.
  void apply(const Problem& problem, Channel from, Index count, double boost, Precoder to,
             const std::array<Upcoming, 3>& upcoming = {}) const noexcept;

 private:
  std::vector<double> amplitude_;
};

class PrecoderStore {
 public:
  enum Side { kBest, kCandidate };

  /// `problem` has users of one antenna, and must outlive the store.
  PrecoderStore(const Problem& problem, const CellLayout& layout, bool is_double);

  /// The beams from `subband` on, to the end of its block.
  Precoder beams(Index block, Index subband, Side side) const noexcept {
    const Precoder all{beams_.data(), is_double_};
    return all.from((half(block, side) * layout_.subbands + subband) * entries_);
  }
  /// Per transmitter, the power of a block's beams.
  double* load(Index block, Side side) noexcept {
    return &loads_[(half(block, side) * blocks_ + block) * problem_.transmitters()];
  }

  /// Makes a block's candidate its best.
  void promote(Index block) noexcept { best_half_[block] ^= 1; }
  /// Takes users of weight 0 out of a block's best beams.
  void silence(Index block, std::span<const double> weights) noexcept;

 private:
  Index half(Index block, Side side) const noexcept { return best_half_[block] ^ side; }

  const Problem& problem_;
  const CellLayout layout_;
  const Index blocks_, entries_;
  const bool is_double_;
  Buffer<char> beams_;         // (2, subbands, antennas, users)
  std::vector<double> loads_;  // (2, blocks, transmitters)
  std::vector<std::uint8_t> best_half_;
};

}  // namespace cobeam
