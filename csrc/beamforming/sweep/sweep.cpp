// A sweep's set-up, and what it keeps from slot to slot.
#include "beamforming/sweep/sweep.hpp"

#include <algorithm>
#include <numeric>

namespace cobeam {
namespace {

Problem as_designed(const Problem& network, Sweep::Design design) {
  Problem problem = with_a_user_per_stream(network);
  if (design.transmitters_apart) std::iota(problem.group.begin(), problem.group.end(), 0);
  return problem;
}

}  // namespace

Sweep::Sweep(const Problem& network, const Options& options, Design design)
    : network_(network),
      problem_(as_designed(network, design)),
      design_(design),
      groups_(split_into_serving_sets(problem_)),
      layout_(choose_layout(problem_, groups_, options.double_precision)),
      blocks_(layout_.blocks()),
      options_(options),
      misses_coherence_(groups_.size() != network.active_groups().size()),
      receivers_(network.rx == 1 ? nullptr
                                 : std::make_unique<Receivers>(network_, layout_.pack_subbands,
                                                               options.threads)),
      phase_errors_(network),
      scorer_(network_, phase_errors_, layout_, receivers_.get(), options.threads),
      store_(problem_, layout_, options.double_precision),
      best_{Amplitudes(problem_), std::vector<double>(blocks_, 1)},
      candidate_(best_),
      delivered_(std::ssize(groups_), layout_),
      previous_(delivered_),
      outside_(1, layout_),
      load_(problem_.transmitters()),
      early_load_(load_.size()),
      stream_rates_(problem_.users),
      rates_(network.users),
      subband_power_(receivers_ ? network.subbands : 0),
      answer_(network),
      needs_exact_(blocks_),
      departures_known_(blocks_),
      arrival_(problem_.users),
      keeps_beams_(problem_.users),
      weights_(problem_.users),
      left_out_(problem_.users),
      cell_weights_(layout_.pack_cells()),
      error_(problem_.users * problem_.transmitters()),
      error_on_tones_(error_.size()),
      variation_(network_, options.max_rate < kInfinity),
      measured_(blocks_),
      costs_(std::ssize(groups_), blocks_, options.threads),
      queue_(options.threads),
      threads_(options.threads) {
  for (int thread = 0; thread < options.threads; ++thread) {
    formers_.push_back(make_beam_former(problem_, groups_, layout_, options.double_precision));
    readers_.emplace_back(network_, layout_.pack_subbands);
    sent_.emplace_back(problem_.precoder_entries(), Pages::kSmall);
  }
  std::vector<Index> idle(problem_.transmitters());
  std::iota(idle.begin(), idle.end(), 0);
  for (const Group& group : groups_) {
    hard_.emplace_back(layout_.packs() * group.sets.size());
    runs_.push_back(runs_of(problem_, group.transmitters));
    for (const Index b : group.transmitters) std::erase(idle, b);
  }
  unread_ = runs_of(problem_, idle);
}

void Sweep::clear() noexcept {
  holds_beams_ = false;
  variation_.restart();
  oldest_ = 0;
  for (auto* values : {&best_.boost, &answer_.rates, &answer_.power})
    std::fill(values->begin(), values->end(), 0.0);
  for (auto& flags : hard_) std::fill(flags.begin(), flags.end(), 0);
  answer_.objective = 0;
}

void Sweep::set_weights(std::span<const double> weights) noexcept {
  bool departed = false;
  for (const Layer layer : weights_.indices()) {
    const double weight = weights[user_of(layer)];
    departed |= weight == 0 && weights_[layer] > 0;
    weights_[layer] = weight;
    for (Index f = 0; f < layout_.pack_subbands; ++f)
      cell_weights_[layout_.cell(f, number(layer))] = weight;
  }
  departures_ += departed;
}

void Sweep::take(const Slot& slot) noexcept {
  slot_ = slot;
  set_weights(slot.weights);
  for (const Layer layer : left_out_.indices()) left_out_[layer] = slot.leaves_out(user_of(layer));
  phase_errors_.add(slot.phase_error);
  if (error()) set_error();
  if (slot.handover) note_newcomers();
}

void Sweep::note_newcomers() noexcept {
  for (const Layer layer : arrival_.indices())
    if (slot_.handover->newcomer_sinr[layer] > 0) arrival_[layer] = ++departures_;
}

/// A receive filter has unit norm, so a stream has the error of its user.
///
/// A sounding can cut a user's error tenfold from one slot to the next. So that prices do not lag
/// behind that, the interference of the latest beams is corrected for the new error.
void Sweep::set_error() noexcept {
  constexpr double kLeastLeft = 1e-3;  // of the interference, since the correction is a mean
  const Index transmitters = problem_.transmitters();
  const double* const between =
      prices_variation() ? variation_.measure(slot_, readers_[0], phase_errors_) : nullptr;
  for (const Layer layer : left_out_.indices()) {
    const Index i = number(layer);
    const double unit = 1 / problem_.noise[i];
    const auto scaled = [&](const double* given, Index b) {
      return !given || left_out_[layer]
                 ? 0
                 : given[user_of(layer) * transmitters + b] * unit * problem_.budget[b];
    };
    for (Index g = 0; g < std::ssize(groups_); ++g) {
      double change = 0, total = 0;  // over the carrier
      for (const Index b : groups_[g].transmitters) {
        error_on_tones_[i * transmitters + b] = scaled(slot_.error, b);
        const double error = error_on_tones_[i * transmitters + b] + scaled(between, b);
        change += (error - std::exchange(error_[i * transmitters + b], error)) * load_[b];
      }
      double* const interference = delivered_[g].interference;
      for (Index f = 0; f < layout_.subbands; ++f) total += interference[layout_.cell(f, i)];
      if (change == 0 || !(total > 0)) continue;
      const double factor = std::clamp(1 + change / total, kLeastLeft, 1 / kLeastLeft);
      for (Index f = 0; f < layout_.subbands; ++f) interference[layout_.cell(f, i)] *= factor;
    }
  }
}

void Sweep::set_bids(std::span<const double> bids) noexcept {
  for (Index i = 0; i < problem_.users; ++i)
    for (Index f = 0; f < layout_.pack_subbands; ++f)
      cell_weights_[layout_.cell(f, i)] = weights_[Layer{i}] * bids[i];
}

Channel Sweep::channel(Index subband) noexcept {
  const Channel h = readers_[0].read(slot_, subband, 1);
  const AntennaRun all{0, network_.antennas()};
  return receivers_ ? receivers_->filter(0, h, subband, 1, {&all, 1}) : h;
}

void Sweep::aim_receivers() noexcept {
  for (Index f = 0; receivers_ && f < network_.subbands; ++f)
    receivers_->aim(slot_, readers_[0].read(slot_, f, 1), f);
}

Delivered Sweep::outside() noexcept {
  hears_outside_ = true;
  return outside_[0];
}

void Sweep::begin(bool first, const Deadline& deadline, double expected_scale) noexcept {
  first_ = first;
  deadline_ = deadline;
  timed_ = deadline.limit != kNever || slot_.profile;
  // With no beams to fall back on, a subband that is skipped would be silent.
  if (!holds_beams_) deadline_.limit = kNever;
  if (first) complete_out_ = nullptr;
  renewed_ = blocks_;
  writes_early_ = first && expected_scale > 0 && groups_.size() == 1 && slot_.out.data &&
                  blocks_ >= kHeldBackEvery;
  held_first_ = writes_early_ ? blocks_ - blocks_ / kHeldBackEvery : 0;
  held_end_ = blocks_;
  expected_scale_ = writes_early_ ? expected_scale : 1;
  if (groups_.size() == 1)
    candidate_.amplitudes.set(problem_, groups_, {&expected_scale_, 1}, options_.headroom());
  std::fill(candidate_.boost.begin(), candidate_.boost.end(), 1.0);
  std::fill(measured_.begin(), measured_.end(), misses_coherence_ || receivers_);
  previous_.copy_means(delivered_);
  formed_at_ = now();
}

void Sweep::end() noexcept {
  if (timed_) costs_.finish.record(static_cast<double>(now() - formed_at_));
}

void Sweep::abandon() noexcept { delivered_.copy_means(previous_); }

double Sweep::highest_load(Index group) const noexcept {
  double highest = 0;
  for (const Index b : groups_[group].transmitters) highest = std::max(highest, load_[b]);
  return highest;
}

void Sweep::drop_departed_users(Index block) noexcept {
  const std::uint32_t known = std::exchange(departures_known_[block], departures_);
  if (known == departures_) return;
  // Differences, since the counts may wrap.
  for (const Layer layer : arrival_.indices())
    keeps_beams_[layer] = departures_ - arrival_[layer] < departures_ - known ? 0 : weights_[layer];
  store_.silence(block, keeps_beams_);
}

void Sweep::silence(std::span<const double> weights) noexcept {
  complete_out_ = nullptr;
  if (!holds_beams_ || std::find(weights.begin(), weights.end(), 0) == weights.end()) return;
  set_weights(weights);
  for (Index block = 0; block < blocks_; ++block) drop_departed_users(block);
  for (Index k = 0; k < network_.users; ++k)
    if (weights[k] == 0) answer_.rates[k] = 0;
  add_up_power();
}

}  // namespace cobeam
