#include "beamforming/sweep.hpp"

#include <algorithm>

#include "kernels/rates.hpp"

namespace cobeam {
namespace {

std::vector<std::unique_ptr<BeamFormer>> make_formers(const Problem& problem,
                                                      const Options& options) {
  std::vector<std::unique_ptr<BeamFormer>> formers;
  for (int member = 0; member < options.threads; ++member)
    formers.push_back(make_beam_former(problem, options));
  return formers;
}

}  // namespace

Sweep::Sweep(const Problem& problem, const Options& options)
    : problem_(problem),
      groups_(split_into_serving_sets(problem_)),
      threads_(options.threads),
      formers_(make_formers(problem_, options)),
      lanes_(formers_[0]->lanes()),
      blocks_((problem.subbands + lanes_ - 1) / lanes_),
      padded_(blocks_ * lanes_),
      headroom_(options.headroom()),
      beams_(2 * blocks_ * formers_[0]->block_bytes()),
      gains_(2 * blocks_ * problem.transmitters()),
      loads_(gains_.size()),
      best_side_(blocks_),
      delivered_(groups_.size() * 2 * problem.users * padded_),
      previous_(delivered_.size()),
      outside_(2 * problem.users * padded_),
      load_(problem.transmitters()),
      amplitude_(problem.transmitters()),
      rates_(problem.users),
      scored_rates_(problem.users),
      signal_(padded_),
      disturbance_(padded_),
      answer_(problem),
      block_cost_(groups_.size()) {
  Index read = 0;
  for (const Group& group : groups_) {
    hard_.emplace_back(blocks_ * group.clusters.size());
    for (const Index b : group.transmitters) read += problem.antennas(b);
  }
  reads_every_antenna_ = read == problem.antennas();
}

Delivered Sweep::view(std::vector<double>& data, Index group) const noexcept {
  const Index size = problem_.users * padded_;
  return {&data[2 * group * size], &data[(2 * group + 1) * size]};
}

BeamBlock Sweep::block_of(Index block, bool candidate) noexcept {
  const Index at = (best_side_[block] != candidate) * blocks_ + block;
  const Index transmitters = problem_.transmitters();
  return {&beams_[at * formers_[0]->block_bytes()], &gains_[at * transmitters],
          &loads_[at * transmitters]};
}

void Sweep::clear() noexcept {
  holds_beams_ = false;
  oldest_ = 0;
  for (auto* values : {&amplitude_, &answer_.rates, &answer_.scored_rates, &answer_.power})
    std::fill(values->begin(), values->end(), 0.0);
  for (auto& flags : hard_) std::fill(flags.begin(), flags.end(), 0);
  answer_.objective = 0;
}

void Sweep::begin(const Slot& slot, bool first, const Deadline& deadline) noexcept {
  slot_ = slot;
  first_ = first;
  deadline_ = deadline;
  // With no beams to fall back on, a subband that is skipped would be silent.
  if (!holds_beams_) deadline_.limit = kNever;
  renewed_ = blocks_;
  scored_ = true;
  previous_ = delivered_;
  all_groups_cost_ = 0;
  for (const Cost& cost : block_cost_) all_groups_cost_ += cost.typical();
  later_groups_cost_ = all_groups_cost_;
  formed_at_ = deadline.clock.now();
}

bool Sweep::fits(Index group, Index position, Nanoseconds now) const noexcept {
  // The first group of a slot's first sweep decides how many blocks every group renews.
  if (first_ && (group > 0 || position == 0)) return true;
  const Index blocks = first_ ? position + 1 : blocks_, members = threads_.size();
  const double rounds = static_cast<double>((blocks + members - 1) / members);
  const double rest = static_cast<double>((blocks - 1 - position) / members);
  const double skipping = static_cast<double>(blocks_ - blocks) * skip_cost_.typical();
  return deadline_.allows(now, skipping + block_cost_[group].cautious() +
                                   rest * block_cost_[group].typical() +
                                   rounds * later_groups_cost_ + finish_cost_.cautious());
}

Outcome Sweep::form(Index group, const Rule& rule) noexcept {
  const bool unread = rule.kind == Rule::kMatched || !reads_every_antenna_;
  if (group == 0 && first_ && unread && !problem_.is_finite(slot_.h)) return Outcome::kUnusable;
  later_groups_cost_ -= block_cost_[group].typical();
  const Index clusters = std::ssize(groups_[group].clusters);
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false}, unscored{false};
  Cost measured = block_cost_[group];
  threads_.run([&](int member) {
    Nanoseconds now = member == 0 && group == 0 ? formed_at_ : deadline_.clock.now();
    for (Index position = next; position < renewed_ && !failed && fits(group, position, now);) {
      if (!next.compare_exchange_weak(position, position + 1)) continue;
      const Index block = block_at(position);
      const bool timed = member == 0 && slot_.profile &&
                         sampler_.picks(measured.typical(), 5 * static_cast<double>(clusters));
      const Formed formed = formers_[member]->form(
          slot_, groups_[group], block, rule, block_of(block, true), delivered(group),
          &hard_[group][block * clusters], {timed ? slot_.profile : nullptr, now});
      if (formed == Formed::kFailed) failed = true;
      if (formed == Formed::kUnscored) unscored = true;
      const Nanoseconds started = std::exchange(now, deadline_.clock.now());
      if (member == 0 && !failed) measured.record(static_cast<double>(now - started));
      if (member == 0 && slot_.profile) slot_.profile->forming += now - started;
      position = next;
    }
    if (member == 0) formed_at_ = now;
  });
  block_cost_[group] = measured;
  if (failed) return Outcome::kUnusable;
  if (next < renewed_ && !first_) return Outcome::kCut;
  renewed_ = next;
  if (group == 0 && !skipped_blocks_are_finite()) return Outcome::kUnusable;
  scored_ &= !unscored;

  for (const Index b : groups_[group].transmitters) load_[b] = 0;
  for (Index block = 0; block < blocks_; ++block) {
    const double* load = block_of(block, (block - oldest_ + blocks_) % blocks_ < renewed_).load;
    for (const Index b : groups_[group].transmitters) load_[b] += load[b];
  }
  return Outcome::kComplete;
}

bool Sweep::skipped_blocks_are_finite() noexcept {
  if (renewed_ == blocks_) return true;
  for (Index position = renewed_; position < blocks_; ++position) {
    const Index first = block_at(position) * lanes_;
    if (!problem_.is_finite(slot_.h, first, std::min(lanes_, problem_.subbands - first)))
      return false;
  }
  const Nanoseconds started = std::exchange(formed_at_, deadline_.clock.now());
  skip_cost_.record(static_cast<double>(formed_at_ - started) /
                    static_cast<double>(blocks_ - renewed_));
  return true;
}

double Sweep::highest_load(Index group) const noexcept {
  double highest = 0;
  for (const Index b : groups_[group].transmitters) highest = std::max(highest, load_[b]);
  return highest;
}

double Sweep::score(std::span<const double> scale) noexcept {
  const Index subbands = problem_.subbands;
  double objective = 0;
  for (Index k = 0; k < problem_.users; ++k) {
    for (Index f = 0; f < padded_; ++f) {
      signal_[f] = outside().signal[k * padded_ + f];
      disturbance_[f] = 1 + outside().interference[k * padded_ + f];
    }
    for (Index g = 0; g < std::ssize(groups_); ++g) {
      const Delivered part = delivered(g);
      const double factor = scale[g] * headroom_;
      for (Index f = 0; f < padded_; ++f) {
        signal_[f] += factor * part.signal[k * padded_ + f];
        disturbance_[f] += factor * part.interference[k * padded_ + f];
      }
    }
    for (Index f = 0; f < padded_; ++f) signal_[f] /= disturbance_[f];
    // Padding lanes carry no signal, so a range of blocks can be summed as a whole.
    const auto part = [&](Index begin, Index end) {
      if (begin == end) return 0.0;
      const Index count = (end - begin) * lanes_;
      Index f = block_at(begin) * lanes_;
      const double mean = mean_rate(count, [&](Index) {
        if (f == padded_) f = 0;
        return signal_[f++];
      });
      return mean * static_cast<double>(count) / static_cast<double>(subbands);
    };
    scored_rates_[k] = part(0, renewed_);
    rates_[k] = scored_rates_[k] + part(renewed_, blocks_);
    objective += slot_.weights[k] * rates_[k];
  }
  return objective;
}

Iteration Sweep::finish(std::span<const double> scale) noexcept {
  const double objective = score(scale);
  const bool whole = renewed_ == blocks_;
  if (first_ || objective > answer_.objective) {
    answer_.objective = objective;
    answer_.rates = rates_;
    answer_.scored_rates = scored_rates_;
    for (Index g = 0; g < std::ssize(groups_); ++g)
      for (const Index b : groups_[g].transmitters) {
        answer_.power[b] = scale[g] * headroom_ * load_[b] * problem_.budget[b];
        amplitude_[b] = std::sqrt(scale[g] * headroom_ * problem_.budget[b]);
      }
    answer_.unscored = {block_at(renewed_) * lanes_, 0};
    for (Index position = 0; position < blocks_; ++position) {
      const Index block = block_at(position);
      if (position < renewed_)
        best_side_[block] ^= 1;
      else
        answer_.unscored.count += std::min(lanes_, problem_.subbands - block * lanes_);
    }
    answer_.stale_subbands = answer_.unscored.count;
    if (!scored_) {
      answer_.unscored = {0, problem_.subbands};
      std::fill(answer_.scored_rates.begin(), answer_.scored_rates.end(), 0.0);
    }
    oldest_ = block_at(renewed_);
    holds_beams_ = true;
  }
  finish_cost_.record(static_cast<double>(deadline_.clock.now() - formed_at_));
  return {whole ? Outcome::kComplete : Outcome::kCut, objective};
}

void Sweep::abandon() noexcept { delivered_.swap(previous_); }

double Sweep::cost() const noexcept {
  const Index rounds = (blocks_ + threads_.size() - 1) / threads_.size();
  double cost = finish_cost_.cautious();
  for (const Cost& block : block_cost_)
    cost += block.cautious() + static_cast<double>(rounds - 1) * block.typical();
  return cost;
}

void Sweep::write(Precoder out) noexcept {
  std::atomic<Index> next{0};
  threads_.run([&](int member) {
    // Newest first, while they are still in the cache.
    for (Index taken; (taken = next++) < blocks_;) {
      const Index block = block_at(blocks_ - 1 - taken);
      formers_[member]->write(block, block_of(block, false), amplitude_.data(), out);
    }
  });
}

}  // namespace cobeam
