// One pass of the beam former over groups and subbands, against a deadline.
#pragma once

#include "beamforming/beam_former.hpp"
#include "runtime/buffer.hpp"
#include "runtime/thread_pool.hpp"

namespace cobeam {

/// Holds two precoders, the best and a candidate, and what the latest beams deliver.
///
/// A sweep goes: `begin`, `form` for each group in order, then `finish` or `abandon`.
/// If the first sweep of a slot does not fit, it renews as many blocks of subbands as do, oldest
/// first, and the others keep their beams. Later sweeps are whole or abandoned.
class Sweep {
 public:
  Sweep(const Problem& problem, const Options& options);

  const Problem& problem() const noexcept { return problem_; }
  const std::vector<Group>& groups() const noexcept { return groups_; }
  /// Subbands in a row of the (users, padded subbands) arrays.
  Index padded() const noexcept { return padded_; }

  /// Forgets the best precoder.
  void clear() noexcept;

  void begin(const Slot& slot, bool first, const Deadline& deadline) noexcept;
  /// kComplete if the sweep can go on; otherwise it must be abandoned.
  Outcome form(Index group, const Rule& rule) noexcept;
  /// Scores the candidate with each group's power times scale[], and keeps it if it is the best.
  Iteration finish(std::span<const double> scale) noexcept;
  /// Puts back what `delivered` held at `begin`.
  void abandon() noexcept;

  /// What a group's latest beams deliver, and what they did at `begin`; neither is scaled.
  Delivered delivered(Index group) noexcept { return view(delivered_, group); }
  Delivered previous(Index group) noexcept { return view(previous_, group); }
  /// What users receive from other servers.
  Delivered outside() noexcept { return view(outside_, 0); }
  /// All of `delivered`, to save and restore.
  std::vector<double>& deliveries() noexcept { return delivered_; }
  /// Share of each transmitter's budget that the latest beams use, unscaled.
  std::span<const double> load() const noexcept { return load_; }
  double renewed_share() const noexcept {
    return static_cast<double>(renewed_) / static_cast<double>(blocks_);
  }
  double highest_load(Index group) const noexcept;

  double cost() const noexcept;
  const Answer& answer() const noexcept { return answer_; }
  void write(Precoder out) noexcept;

 private:
  Delivered view(std::vector<double>& data, Index group) const noexcept;
  BeamBlock block_of(Index block, bool candidate) noexcept;
  Index block_at(Index position) const noexcept { return (oldest_ + position) % blocks_; }
  bool fits(Index group, Index position, Nanoseconds now) const noexcept;
  bool skipped_blocks_are_finite() noexcept;
  double score(std::span<const double> scale) noexcept;

  const Problem problem_;
  const std::vector<Group> groups_;
  ThreadPool threads_;
  std::vector<std::unique_ptr<BeamFormer>> formers_;  // one per thread
  const Index lanes_, blocks_, padded_;
  const double headroom_;
  bool reads_every_antenna_ = true;

  Buffer<char> beams_;                           // (2, blocks)
  std::vector<double> gains_, loads_;            // (2, blocks, transmitters)
  std::vector<std::uint8_t> best_side_;          // per block
  std::vector<std::vector<std::uint8_t>> hard_;  // per group, (blocks, clusters)
  std::vector<double> delivered_, previous_;     // (groups, 2, users, padded)
  std::vector<double> outside_;
  std::vector<double> load_, amplitude_, rates_, scored_rates_, signal_, disturbance_;
  Answer answer_;
  bool holds_beams_ = false;
  Index oldest_ = 0;

  // The sweep under way.
  Slot slot_;
  Deadline deadline_;
  bool first_ = false, scored_ = true;
  Index renewed_ = 0;  // blocks, from the oldest on
  Nanoseconds formed_at_ = 0;

  std::vector<Cost> block_cost_;  // per group
  LapSampler sampler_;
  Cost skip_cost_, finish_cost_;
  double all_groups_cost_ = 0, later_groups_cost_ = 0;  // of one block
};

}  // namespace cobeam
