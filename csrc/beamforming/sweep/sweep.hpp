// One pass of the beam former over groups and subbands, against a deadline.
#pragma once

#include "beamforming/channel_reader.hpp"
#include "beamforming/former/beam_former.hpp"
#include "beamforming/sweep/precoder_store.hpp"
#include "beamforming/sweep/sweep_costs.hpp"
#include "beamforming/sweep/sweep_scorer.hpp"
#include "beamforming/sweep/tone_variation.hpp"
#include "runtime/thread_pool.hpp"
#include "runtime/work_queue.hpp"

namespace cobeam {

/// Holds two precoders, the best and a candidate, and what the latest beams deliver.
///
/// After `take`, a sweep goes: `begin`, `form` for each group in order, `finish`, and `end`. If
/// `form` or `finish` fails, `abandon` follows instead. If the first sweep of a slot does not fit,
/// it renews as many blocks of subbands as do, oldest first, and the others keep their beams. Later
/// sweeps are whole or abandoned.
///
/// Methods see layers: `problem` has a user of one antenna for each stream of the network's users.
class Sweep {
 public:
  struct Design {
    bool adapts_receivers = false;    // otherwise they are aimed anew in every sweep
    bool transmitters_apart = false;  // each is a group of its own, whatever the network says
  };

  Sweep(const Problem& network, const Options& options, Design design);

  const Problem& problem() const noexcept { return problem_; }
  const std::vector<Group>& groups() const noexcept { return groups_; }
  const CellLayout& layout() const noexcept { return layout_; }

  /// Forgets the best precoder.
  void clear() noexcept;

  /// Makes this the slot that all else refers to.
  void take(const Slot& slot) noexcept;
  /// Per layer, and per cell of a pack.
  std::span<const double> weights() const noexcept { return weights_; }
  std::span<const double> cell_weights() const noexcept { return cell_weights_; }
  /// Multiplies the cells' weights by a factor for each layer, until the next `take`.
  void set_bids(std::span<const double> bids) noexcept;
  /// The errors that are priced, as (layers, transmitters) with noise and budgets as 1, or null.
  const double* error() const noexcept {
    return slot_.error || prices_variation() ? error_.data() : nullptr;
  }
  const PhaseErrors& phase_errors() const noexcept { return phase_errors_; }
  /// Per layer: the rate of the last candidate, with no cap.
  std::span<const double> stream_rates() const noexcept { return stream_rates_; }
  bool leaves_out(Layer layer) const noexcept { return left_out_[layer]; }
  /// The channel of `problem` on one subband, valid until the next call. The rows of users who are
  /// left out hold anything.
  Channel channel(Index subband) noexcept;
  void aim_receivers() noexcept;

  /// `expected_scale` is a guess at what `finish` will be given for a lone group, or 0. With it,
  /// most of a slot's first sweep goes to the caller's array while it is still in the cache.
  void begin(bool first, const Deadline& deadline, double expected_scale = 0) noexcept;
  /// kComplete if the sweep can go on.
  Outcome form(Index group, const Rule& rule) noexcept;
  /// Scores the candidate with each group's power times scale[], and keeps it if it is the best.
  /// The iteration's objective takes subbands that were not renewed as they last were.
  Iteration finish(std::span<const double> scale) noexcept;
  /// Times all that the method has done since the last group.
  void end() noexcept;
  /// Puts back what `delivered` held at `begin`.
  void abandon() noexcept;

  /// What each group's latest beams deliver, and what they did at `begin`; neither is scaled.
  Deliveries& delivered() noexcept { return delivered_; }
  Deliveries& previous() noexcept { return previous_; }
  /// What users receive from other servers, which counts once it has been asked for.
  Delivered outside() noexcept;
  /// Share of each transmitter's budget that the latest beams use, unscaled.
  std::span<const double> load() const noexcept { return load_; }
  double renewed_share() const noexcept {
    return static_cast<double>(renewed_) / static_cast<double>(blocks_);
  }
  double highest_load(Index group) const noexcept;

  double cost() const noexcept { return costs_.whole(); }
  const Answer& answer() const noexcept { return answer_; }
  void silence(std::span<const double> weights) noexcept;
  void write(Precoder out) noexcept;

 private:
  using Side = PrecoderStore::Side;
  // Of a carrier that is written early, one block in this many waits until the loads are known.
  static constexpr Index kHeldBackEvery = 6;

  /// A precoder is the stored beams times these, and times the root of its block's boost.
  struct Scaling {
    Amplitudes amplitudes;
    std::vector<double> boost;
  };

  /// Blocks are visited from the oldest on, and a *position* counts them in that order.
  Index block_at(Index position) const noexcept {
    return oldest_ + position - (oldest_ + position < blocks_ ? 0 : blocks_);
  }
  Side side_at(Index position) const noexcept {
    return position < renewed_ ? Side::kCandidate : Side::kBest;
  }
  Nanoseconds now() const noexcept { return timed_ ? deadline_.clock.now() : 0; }
  /// A lone group takes in the idle transmitters too, whose loads are 0, so that the loop is plain.
  template <class Visit>
  void for_each_transmitter(Index group, Visit visit) const noexcept {
    if (groups_.size() == 1)
      for (Index b = 0, end = problem_.transmitters(); b < end; ++b) visit(b);
    else
      for (const Index b : groups_[group].transmitters) visit(b);
  }
  Index user_of(Layer layer) const noexcept { return number(layer) / network_.streams; }
  void set_weights(std::span<const double> weights) noexcept;
  /// A scheduler knows each user's variation from earlier slots, and counts it in the error itself.
  bool prices_variation() const noexcept { return network_.tones > 1 && !slot_.handover; }
  void set_error() noexcept;
  void note_newcomers() noexcept;
  void drop_departed_users(Index block) noexcept;

  // sweep_forming.cpp
  bool unread_antennas_are_finite(Index first, Index end) const noexcept;
  bool fits(Index group, Index position, Index pending, Nanoseconds now) const noexcept;
  bool form_block(int thread, Index group, Index position, Index following, Laps laps) noexcept;

  // sweep_output.cpp
  double balance_early_output(double scale) noexcept;
  bool keep_the_newest() noexcept;
  void add_up_early_load() noexcept;
  bool complete_blocks(Index first, Index end, Index first_written) noexcept;
  bool complete_the_rest(bool writes) noexcept;
  bool complete_block(int thread, Index position, bool writes) noexcept;
  std::array<Upcoming, 3> arrays_of(Index position, Index subband, Index count, Side side,
                                    Precoder out, bool with_channel) const noexcept;
  Channel send(int thread, const Scaling& scaling, Index block, Index subband, Side side,
               bool to_out) noexcept;
  void cap_rates() noexcept;
  void add_up_power() noexcept;

  const Problem network_, problem_;
  const Design design_;
  const std::vector<Group> groups_;
  const CellLayout layout_;
  const Index blocks_;
  const Options options_;
  // The sweep adds powers where the network adds amplitudes, so every block must be measured.
  const bool misses_coherence_;
  std::vector<std::vector<AntennaRun>> runs_;  // per group
  std::vector<AntennaRun> unread_;             // antennas of no group

  std::vector<std::unique_ptr<BeamFormer>> formers_;  // per thread
  std::vector<Buffer<Complex>> sent_;                 // per thread: one subband's precoder
  std::vector<ChannelReader> readers_;                // per thread
  std::unique_ptr<Receivers> receivers_;              // for users of several antennas
  PhaseErrors phase_errors_;
  SweepScorer scorer_;
  PrecoderStore store_;
  Scaling best_, candidate_;
  Deliveries delivered_, previous_, outside_;
  bool hears_outside_ = false;
  std::vector<double> load_, early_load_, stream_rates_, rates_, subband_power_;
  Answer answer_;
  bool holds_beams_ = false;
  Index oldest_ = 0;

  std::vector<std::vector<std::uint8_t>> hard_;  // per group, `Pack::all_hard` of each pack
  // Per block: whether a set of its stored beams needed double precision, and how many departures
  // those beams know of.
  std::vector<std::uint8_t> needs_exact_;
  std::vector<std::uint32_t> departures_known_;
  std::uint32_t departures_ = 0;     // slots in which a user's weight fell to 0, or it was replaced
  PerLayer<std::uint32_t> arrival_;  // that count when its user took it
  PerLayer<double> keeps_beams_;     // scratch

  // The slot, and the sweep under way.
  Slot slot_;
  PerLayer<double> weights_;
  PerLayer<std::uint8_t> left_out_;
  std::vector<double> cell_weights_, error_, error_on_tones_;
  ToneVariation variation_;
  Deadline deadline_;
  bool first_ = false, timed_ = false;
  const void* complete_out_ = nullptr;  // the array that already holds the best precoder
  bool writes_early_ = false;
  double expected_scale_ = 0;
  // Positions below `renewed_` are renewed. Those from `held_first_` to `held_end_` are held back,
  // and the others go to the caller's array early: the first as they are formed, and the last, for
  // which there is no time, before anything else.
  Index renewed_ = 0, held_first_ = 0, held_end_ = 0;
  std::vector<std::uint8_t> measured_;  // per block: its rates come from the channel
  Nanoseconds formed_at_ = 0;

  SweepCosts costs_;
  LapSampler sampler_;
  WorkQueue queue_;
  ThreadPool threads_;
};

}  // namespace cobeam
