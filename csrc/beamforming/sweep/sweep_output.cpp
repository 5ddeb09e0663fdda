// The end of a sweep: scaling the candidate to the budgets, scoring it, and writing the precoder.
#include <algorithm>
#include <numeric>

#include "beamforming/sweep/sweep.hpp"

namespace cobeam {
namespace {

// Blocks that were held back may differ from the early ones by this factor in power. That costs
// about 0.01 bit/s/Hz a user at most, and usually a hundredth of it.
constexpr double kMostBoost = 1.4;
// With no time to write any block again, they may differ by this much. So they may on a forecast,
// whose loads jump with each sounding, and whose rates depend little on power.
constexpr double kMostHurriedBoost = 4;

}  // namespace

/// Writes the old beams of the blocks that there will surely be no time to renew. With that done
/// first, a delay only leaves fewer blocks renewed. Left for the end, it would make the slot late.
bool Sweep::keep_the_newest() noexcept {
  const Index held = blocks_ / kHeldBackEvery;
  const Index expected = costs_.renewable(static_cast<double>(deadline_.limit - formed_at_));
  const Index end = std::max(expected + held / 2, held);
  if (end >= blocks_) return true;
  renewed_ = held_end_ = end;
  held_first_ = end - held;
  for (Index position = end; position < blocks_; ++position) {
    drop_departed_users(block_at(position));
    measured_[block_at(position)] |= slot_.wants_rates;
  }
  if (!complete_blocks(end, blocks_, end)) return false;
  const Nanoseconds started = std::exchange(formed_at_, now());
  costs_.keep.record(static_cast<double>(formed_at_ - started) /
                     static_cast<double>(blocks_ - end));
  if (slot_.profile) slot_.profile->output += formed_at_ - started;
  return true;
}

void Sweep::add_up_early_load() noexcept {
  double* early = early_load_.data();
  std::copy(load_.begin(), load_.end(), early);
  for (Index position = held_first_; position < held_end_; ++position) {
    const double* load = store_.load(block_at(position), side_at(position));
    for_each_transmitter(0, [&](Index b) { early[b] -= load[b]; });
  }
}

/// The early blocks went out at the expected scale, so the rest take up the difference:
///   boost = the least over transmitters of (limit / expected - early load) / later load,
/// where the limit is the load that `scale` gives the fullest transmitter. If that is too uneven,
/// ever more blocks are written again. Returns the scale of the early blocks.
double Sweep::balance_early_output(double scale) noexcept {
  const std::vector<Index>& transmitters = groups_[0].transmitters;
  const double limit = scale * highest_load(0) / expected_scale_;
  while (held_end_ - held_first_ < blocks_) {
    add_up_early_load();
    double boost = kInfinity;
    for (const Index b : transmitters) {
      const double room = limit - early_load_[b], later = load_[b] - early_load_[b];
      if (room < boost * later) boost = room > 0 ? room / later : 0;
      if (room < 0) boost = 0;
    }
    const Index held = held_end_ - held_first_;
    const bool has_time = deadline_.allows(
        formed_at_, costs_.to_end(renewed_ - 1, 0, renewed_, held_end_ - renewed_, held));
    if (std::max(boost, 1 / boost) <= (has_time && !slot_.error ? kMostBoost : kMostHurriedBoost)) {
      for (Index position = held_first_; position < held_end_; ++position)
        candidate_.boost[block_at(position)] = boost;
      return expected_scale_;
    }
    if (held_first_ == 0) held_end_ = std::min(held_end_ + held, blocks_);
    held_first_ = std::max<Index>(held_first_ - held, 0);
  }
  return scale;
}

/// Returns one subband as it is sent, in the caller's array or else in this thread's scratch.
Channel Sweep::send(int thread, const Scaling& scaling, Index block, Index subband, Side side,
                    bool to_out) noexcept {
  const Precoder scratch{sent_[thread].data(), slot_.out.is_double || !slot_.out.data};
  const Precoder to = to_out ? slot_.out.from(subband * problem_.precoder_entries()) : scratch;
  scaling.amplitudes.apply(problem_, store_.beams(block, subband, side).read_only(), 1,
                           std::sqrt(scaling.boost[block]), to);
  return to.read_only();
}

/// The beams of `count` subbands, their place in `out` unless that is null, and their channel.
std::array<Upcoming, 3> Sweep::arrays_of(Index position, Index subband, Index count, Side side,
                                         Precoder out, bool with_channel) const noexcept {
  const Index entries = problem_.precoder_entries();
  return {store_.beams(block_at(position), subband, side).upcoming(count * entries),
          out.from(subband * entries).upcoming(count * entries),
          with_channel ? readers_[0].memory_of(slot_, subband, count) : Upcoming{}};
}

/// Writes a block if asked to, measures it if need be, and returns whether its channel is finite.
bool Sweep::complete_block(int thread, Index position, bool writes) noexcept {
  const Index block = block_at(position), entries = problem_.precoder_entries();
  const Index first = layout_.first_subband(block), end = layout_.end_subband(block);
  const Index following = std::min(position + 1, blocks_ - 1);
  const Index next = layout_.first_subband(block_at(following));
  const Precoder out = writes ? slot_.out : Precoder{};
  const bool stale = position >= renewed_;
  if (!measured_[block]) {
    const Index count = layout_.end_subband(block_at(following)) - next;
    if (writes)
      candidate_.amplitudes.apply(
          problem_, store_.beams(block, first, side_at(position)).read_only(), end - first,
          std::sqrt(candidate_.boost[block]), out.from(first * entries),
          stale ? arrays_of(following, next, count, side_at(following), out, !slot_.source)
                : std::array<Upcoming, 3>{});
    return !stale || slot_.is_finite(network_, first, end - first);
  }
  if (stale && !unread_.empty() && !unread_antennas_are_finite(first, end)) return false;
  for (Index f = first; f < end; ++f) {
    const auto upcoming = f + 1 < end
                              ? arrays_of(position, f + 1, 1, side_at(position), out, true)
                              : arrays_of(following, next, 1, side_at(following), out, true);
    const Channel precoder = send(thread, candidate_, block, f, side_at(position), writes);
    if (!scorer_.measure(thread, slot_, f, readers_[thread].read(slot_, f, 1), precoder,
                         needs_exact_[block], upcoming))
      return false;
  }
  return true;
}

/// Completes the positions from `first` to `end`, and writes those from `first_written` on.
bool Sweep::complete_blocks(Index first, Index end, Index first_written) noexcept {
  if (first >= end) return true;
  queue_.offer(first, end, false);
  std::atomic<bool> failed{false};
  threads_.run([&](int thread) {
    for (Index position; !failed && (position = queue_.claim(thread)) != WorkQueue::kNone;)
      if (!complete_block(thread, position, position >= first_written)) failed = true;
  });
  return !failed;
}

/// Completes what was not written early, and times that.
bool Sweep::complete_the_rest(bool writes) noexcept {
  const Index kept = held_end_ - renewed_, first_written = writes ? held_first_ : blocks_;
  Index first = std::min(first_written, renewed_);
  for (Index position = 0; position < first; ++position)
    if (measured_[block_at(position)]) first = position;
  const Nanoseconds started = kept > 0 || slot_.profile ? now() : 0;
  if (!complete_blocks(first, held_end_, first_written)) return false;
  if (kept == 0 && !slot_.profile) return true;
  const Nanoseconds taken = now() - started;
  if (slot_.profile) slot_.profile->output += taken;
  if (kept == 0) return true;
  // Writing the held blocks counts as part of finishing, and writing any others as writing.
  const Index written = writes ? renewed_ - held_first_ : 0;
  const double writing =
      std::min(costs_.writing(written), static_cast<double>(taken * written / (written + kept)));
  if (held_end_ == blocks_)
    costs_.keep.record((static_cast<double>(taken) - writing) / static_cast<double>(kept));
  formed_at_ += taken - (writes_early_ ? static_cast<Nanoseconds>(writing) : 0);
  return true;
}

/// Takes from each user what its layers have beyond the cap.
void Sweep::cap_rates() noexcept {
  const double cap = options_.max_rate;
  for (Index k = 0, i = 0; k < network_.users; ++k) {
    double capped = 0, whole = 0;
    for (Index s = 0; s < network_.streams; ++s, ++i) {
      capped += std::min(stream_rates_[i], cap);
      whole += stream_rates_[i];
    }
    if (capped < whole) rates_[k] = std::min(rates_[k], capped);
    rates_[k] = std::min(rates_[k], cap * static_cast<double>(network_.streams));
  }
}

void Sweep::add_up_power() noexcept {
  std::fill(answer_.power.begin(), answer_.power.end(), 0.0);
  const Index transmitters = problem_.transmitters();
  for (Index block = 0; block < blocks_; ++block) {
    const double *load = store_.load(block, Side::kBest), boost = best_.boost[block];
    for (Index b = 0; b < transmitters; ++b) answer_.power[b] += boost * load[b];
  }
  const double* amplitude = best_.amplitudes.data();
  for (Index b = 0; b < transmitters; ++b) answer_.power[b] *= amplitude[b] * amplitude[b];
}

Iteration Sweep::finish(std::span<const double> scale) noexcept {
  const bool whole = renewed_ == blocks_;
  // A first sweep that was written early or cut short is likely to be the answer.
  const bool writes = slot_.out.data && (writes_early_ || !whole);
  double early_scale = 0;
  if (writes_early_) {
    early_scale = balance_early_output(scale[0]);
    scale = {&early_scale, 1};
  }
  candidate_.amplitudes.set(problem_, groups_, scale, options_.headroom());
  for (Index position = renewed_; position < blocks_; ++position)
    measured_[block_at(position)] |= slot_.wants_rates;
  if (!complete_the_rest(writes)) return {Outcome::kUnusable};

  const SentPower sent{scale, candidate_.boost, options_.headroom()};
  const Delivered outside = outside_[0];
  const auto score_streams = [&](std::span<const std::uint8_t> measured) {
    scorer_.stream_rates(delivered_, sent, hears_outside_ ? &outside : nullptr, measured,
                         stream_rates_);
  };
  score_streams({});
  double estimate = 0;
  for (const Layer layer : weights_.indices())
    estimate += weights_[layer] * std::min(stream_rates_[number(layer)], options_.max_rate);
  if (receivers_) {
    // A block that is not marked was measured as it was formed, at the expected scale.
    for (Index block = 0, f = 0; block < blocks_; ++block)
      for (; f < layout_.end_subband(block); ++f)
        subband_power_[f] =
            measured_[block] ? 1 : scale[0] * candidate_.boost[block] / expected_scale_;
    receivers_->score_and_adapt(subband_power_, design_.adapts_receivers, rates_);
  } else {
    if (std::find(measured_.begin(), measured_.end(), 1) != measured_.end())
      score_streams(measured_);
    rates_ = stream_rates_;
  }
  if (options_.max_rate < kInfinity) cap_rates();

  const double objective =
      std::inner_product(rates_.begin(), rates_.end(), slot_.weights.begin(), 0.0);
  if (first_ || objective > answer_.objective) {
    answer_.objective = objective;
    answer_.rates = rates_;
    answer_.stale_subbands = 0;
    for (Index position = 0; position < blocks_; ++position) {
      const Index block = block_at(position);
      departures_known_[block] = departures_;
      if (position < renewed_)
        store_.promote(block);
      else
        answer_.stale_subbands += layout_.end_subband(block) - layout_.first_subband(block);
    }
    std::swap(best_, candidate_);
    add_up_power();
    oldest_ = block_at(renewed_);
    holds_beams_ = true;
    complete_out_ = writes ? slot_.out.data : nullptr;
  }
  return {whole ? Outcome::kComplete : Outcome::kCut, estimate};
}

void Sweep::write(Precoder out) noexcept {
  if (out.data == complete_out_) return;
  const Nanoseconds started = now();
  queue_.offer(0, blocks_, false);
  threads_.run([&](int thread) {
    for (Index position; (position = queue_.claim(thread)) != WorkQueue::kNone;) {
      const Index block = block_at(position), first = layout_.first_subband(block);
      const Index following = std::min(position + 1, blocks_ - 1);
      const Index next = layout_.first_subband(block_at(following));
      const Index count = layout_.end_subband(block_at(following)) - next;
      best_.amplitudes.apply(problem_, store_.beams(block, first, Side::kBest).read_only(),
                             layout_.end_subband(block) - first, std::sqrt(best_.boost[block]),
                             out.from(first * problem_.precoder_entries()),
                             arrays_of(following, next, count, Side::kBest, out, false));
    }
  });
  if (!timed_) return;
  const Nanoseconds taken = now() - started;
  costs_.write.record(static_cast<double>(taken) / static_cast<double>(blocks_));
  if (slot_.profile) slot_.profile->output += taken;
}

}  // namespace cobeam
