// A group's turn in a sweep: threads claim blocks for as long as the deadline allows.
#include <algorithm>

#include "beamforming/sweep/sweep.hpp"

namespace cobeam {
namespace {

constexpr Index kNoBlock = WorkQueue::kNone;
constexpr double kMarksPerSet = 5;  // readings of the clock that profiling one takes

}  // namespace

/// The kernels find a channel that is not finite only where they read it.
bool Sweep::unread_antennas_are_finite(Index first, Index end) const noexcept {
  if (slot_.source) return true;
  return slot_.h.from(first * network_.channel_entries()).reals([&](const auto* row) {
    Vector<std::remove_cvref_t<decltype(*row)>, 2> zero{};  // until it meets a NaN or an infinity
    for (Index tone = first * network_.tones; tone < end * network_.tones; ++tone)
      for (Index k = 0; k < network_.users; ++k)
        for (Index r = 0; r < network_.rx; ++r, row += 2 * network_.antennas()) {
          if (slot_.leaves_out(k)) continue;
          decltype(zero) sum{};
          for (const AntennaRun run : unread_)
            for (Index m = run.first; m < run.first + run.count; ++m)
              sum += cobeam::load<decltype(zero)>(row + 2 * m) * 0;
          zero += sum;
        }
    return zero[0] == 0 && zero[1] == 0;
  });
}

bool Sweep::fits(Index group, Index position, Index pending, Nanoseconds now) const noexcept {
  // The first group of a slot's first sweep decides how many blocks every group renews.
  if (deadline_.limit == kNever || (first_ && (group > 0 || position == 0))) return true;
  const Index renewed = first_ ? position + 1 : blocks_;
  const Index unwritten = writes_early_ ? 0 : renewed;
  return deadline_.allows(
      now, costs_.to_end(position, pending, renewed, held_end_ - renewed, unwritten));
}

bool Sweep::form_block(int thread, Index group, Index position, Index following,
                       Laps laps) noexcept {
  const Index block = block_at(position), end = layout_.end_subband(block);
  const Index sets = std::ssize(groups_[group].sets), entries = problem_.precoder_entries();
  double* load = store_.load(block, Side::kCandidate);
  for_each_transmitter(group, [&](Index b) { load[b] = 0; });
  const bool early = position < held_first_;
  const bool lone = groups_.size() == 1;
  const AntennaRun first_run = runs_[group].front(), last_run = runs_[group].back();
  const AntennaRun wanted{first_run.first, last_run.first + last_run.count - first_run.first};
  ChannelReader& reader = readers_[thread];
  bool scored = true, hard = options_.double_precision;

  for (Index f = layout_.first_subband(block); f < end; f += layout_.pack_subbands) {
    const Index count = std::min(layout_.pack_subbands, end - f);
    const Precoder beams = store_.beams(block, f, Side::kCandidate);
    Channel h = reader.read(slot_, f, count, wanted, beams.upcoming(lone ? count * entries : 0));
    if (slot_.source) laps.mark(&KernelTimes::forecasting);
    Upcoming next_channel;
    if (f + count < end || following < renewed_) {
      const Index next = f + count < end ? f + count : layout_.first_subband(block_at(following));
      const Index subbands = std::min(layout_.pack_subbands, layout_.subbands - next);
      next_channel = reader.memory_of(slot_, next, subbands);
    }
    if (receivers_) {
      for (Index i = 0; i < count && group == 0 && !design_.adapts_receivers; ++i)
        receivers_->aim(slot_, h.from(i * network_.channel_entries()), f + i);
      h = receivers_->filter(thread, h, f, count, runs_[group]);
    }
    std::uint8_t* all_hard = &hard_[group][layout_.pack(f) * sets];
    const Precoder out = slot_.out.from(f * entries);
    const Formed formed = formers_[thread]->form(
        {f, h, beams, load, all_hard, out, early, next_channel, slot_.source != nullptr}, laps);
    if (!formed.finite) return false;
    scored &= formed.scored;
    hard |= formed.hard;
    if (early && !formed.wrote_out)
      candidate_.amplitudes.apply(problem_, beams.read_only(), count, 1, out);
  }

  if (!unread_.empty() && group == 0 && first_ &&
      !unread_antennas_are_finite(layout_.first_subband(block), end))
    return false;
  // Written only when they change, since other threads' blocks share their cache lines.
  hard |= group > 0 && needs_exact_[block];
  if (needs_exact_[block] != hard) needs_exact_[block] = hard;
  if (!scored) measured_[block] = true;
  // A lone group's scale does not change how its beams interfere, so users of several antennas are
  // measured now, while the block is in the cache. Only rounding would make that inexact.
  if (!receivers_ || !lone || !scored) return true;
  measured_[block] = false;
  for (Index f = layout_.first_subband(block); f < end; ++f) {
    const Channel precoder = early ? slot_.out.from(f * entries).read_only()
                                   : send(thread, candidate_, block, f, Side::kCandidate, false);
    if (!scorer_.measure(thread, slot_, f, reader.read(slot_, f, 1), precoder, hard, {}))
      return false;
  }
  return true;
}

Outcome Sweep::form(Index group, const Rule& rule) noexcept {
  costs_.turn_to(group, threads_.awake());
  if (writes_early_ && deadline_.limit != kNever && !keep_the_newest()) return Outcome::kUnusable;
  const GroupTurn turn{group,
                       rule,
                       cell_weights_.data(),
                       left_out_.data(),
                       delivered_[group],
                       writes_early_ ? candidate_.amplitudes.data() : nullptr,
                       error(),
                       error_on_tones_.data(),
                       phase_errors_.is_any() ? &phase_errors_ : nullptr};
  const double marks = kMarksPerSet * static_cast<double>(groups_[group].sets.size()) *
                       static_cast<double>(layout_.block_subbands / layout_.pack_subbands);
  // Only a sweep that may be cut short, if the helpers fail it, has to go from the oldest block on.
  const bool may_be_cut =
      first_ && group == 0 && threads_.size() > 1 && deadline_.limit != kNever &&
      !deadline_.allows(formed_at_,
                        static_cast<double>(threads_.awake()) * costs_.whole(writes_early_));
  queue_.offer(0, renewed_, may_be_cut || threads_.size() == 1);
  const bool checks_time = !first_ || may_be_cut || threads_.size() == 1;
  const Index stride = queue_.stride();
  alignas(64) std::atomic<bool> failed{false};
  alignas(64) Cost measured = costs_.form[group];
  threads_.run([&](int thread) {
    Index done = 0;
    Nanoseconds time = thread == 0 ? formed_at_ : now();
    const auto claim = [&](Index pending) {
      return queue_.claim(thread, [&](Index position) {
        // Out of order, a later sweep goes on while what is left of a thread's share fits.
        const Index reached = first_ || threads_.size() == 1
                                  ? position
                                  : std::min(done * threads_.size(), blocks_ - 1);
        return !failed && (!checks_time || fits(group, reached, pending, time));
      });
    };
    formers_[thread]->prepare(turn);
    for (Index position = claim(0); position != kNoBlock;) {
      // To fetch the right block ahead, one of several threads must already own it.
      const bool claims_ahead = stride > 1 && position + 2 * stride < renewed_;
      const Index claimed = claims_ahead ? claim(1) : kNoBlock;
      const Index following = claimed != kNoBlock ? claimed : position + stride;
      const bool profiled =
          thread == 0 && slot_.profile && sampler_.picks(measured.typical(), marks);
      if (!form_block(thread, group, position, following,
                      {profiled ? slot_.profile : nullptr, time}))
        failed = true;
      const Nanoseconds started = std::exchange(time, now());
      if (thread == 0 && timed_ && !failed) measured.record(static_cast<double>(time - started));
      if (thread == 0 && slot_.profile) slot_.profile->forming += time - started;
      ++done;
      position = claimed != kNoBlock ? claimed : claim(0);
    }
    if (thread == 0) formed_at_ = time;
  });
  costs_.form[group] = measured;
  if (failed) return Outcome::kUnusable;
  if (queue_.first_unclaimed() < renewed_ && !first_) return Outcome::kCut;
  renewed_ = queue_.first_unclaimed();
  held_first_ = std::min(held_first_, renewed_);

  double* total = load_.data();
  for_each_transmitter(group, [&](Index b) { total[b] = 0; });
  for (Index position = 0; position < blocks_; ++position) {
    if (position >= renewed_) drop_departed_users(block_at(position));
    const double* load = store_.load(block_at(position), side_at(position));
    for_each_transmitter(group, [&](Index b) { total[b] += load[b]; });
  }
  return Outcome::kComplete;
}

}  // namespace cobeam
