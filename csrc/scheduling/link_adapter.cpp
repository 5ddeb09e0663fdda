#include "scheduling/link_adapter.hpp"

#include <algorithm>

namespace cobeam {
namespace {

// A user's step starts at the first, and falls towards the second: by half in so many outcomes.
constexpr double kFirstStepDb = 4, kLeastStepDb = 1, kOutcomesToHalve = 10;
// The share of a step that the offset takes at the block's own age, at the next, and so on.
constexpr double kShareAtDistance[] = {1, 0.75, 0.45, 0.35};
// News that comes after more of its user's blocks than this counts for less, or it would overshoot.
constexpr double kPromptBlocks = 8;
// A run of like outcomes whose chance is e to the minus this shows that the offset is far off. The
// step is then doubled.
constexpr double kImprobableRun = 6;
// The odds of decoding change by the factor e for each so many dB by which a scheme is off.
constexpr double kOddsSlopeDb = 1;
// Of an offset's distance from the usual one: how far that follows it with each outcome.
constexpr double kUsualPace = 0.01;
// The top scheme counts as rightly chosen up to this far above its need.
constexpr double kTopSpanDb = 1;
// How fast the exposure is learnt, per outcome, and the least that it counts as.
constexpr double kExposurePace = 0.002, kLeastExposure = 0.4;
// Losses are a burst if they lower a user's offset by this much, or if so many of all users' blocks
// are lost in a row. A trial of the earlier offsets fails with so many losses.
constexpr double kBurstDb = 12;
constexpr int kBurstBlocks = 24, kTries = 3;
// A link whose SINR is this far below the lowest scheme's need gets no block.
constexpr double kHopelessDb = 6;

std::span<const Scheme> allowed_schemes(const LinkSettings& settings) noexcept {
  std::span<const Scheme> table = mcs_table(settings.up_to_256_qam);
  while (table.size() > 1 && table.back().efficiency() > settings.max_rate)
    table = table.first(table.size() - 1);
  return table;
}

}  // namespace

LinkAdapter::LinkAdapter(Index users, const LinkSettings& settings)
    : settings_(settings),
      table_(allowed_schemes(settings)),
      links_(users),
      noted_(kRememberedGrants),
      pending_(kRememberedGrants * settings.layers) {
  blocks_.reserve(settings.layers);
  for (const Scheme scheme : table_)
    need_db_.push_back(shannon_sinr_db(scheme.efficiency()) + kGapDb);
}

void LinkAdapter::restart() {
  std::ranges::fill(links_, History{});
  exposure_ = 1;
  usual_offsets_db_ = {};
  grants_ = last_dropped_ = losses_in_a_row_ = 0;
  first_dropped_ = 1;
}

std::span<const Block> LinkAdapter::grant(std::int64_t slot, std::span<const Link> links,
                                          Index data_elements) noexcept {
  const auto bits = [&](int mcs) {
    return transport_block_bits(table_[mcs], settings_.resource_blocks, data_elements);
  };
  Pending* pending = &pending_[grants_ % kRememberedGrants * settings_.layers];
  blocks_.clear();
  for (const Link& link : links) {
    if (!(link.sinr_db > need_db_[0] - kHopelessDb)) continue;
    const AgeStep age = age_step(link.age);
    const double trusted = link.sinr_db + offset_db(link.user, age);
    int allowed = static_cast<int>(table_.size()) - 1;
    while (allowed > 0 && !(need_db_[allowed] <= trusted)) --allowed;
    int mcs = allowed;
    while (mcs > 0 && link.queue < kInfinity && static_cast<double>(bits(mcs - 1)) >= link.queue)
      --mcs;
    blocks_.push_back({link.user, link.layer, mcs, bits(mcs), table_[mcs].efficiency(), trusted});
    *pending++ = {link.user, link.sinr_db, age, mcs, allowed, ++links_[link.user].blocks};
  }
  note_slot(slot);
  return blocks_;
}

void LinkAdapter::note_slot(std::int64_t slot) noexcept {
  const Index place = grants_ % kRememberedGrants;
  if (grants_++ >= kRememberedGrants) {
    const std::int64_t dropped = noted_[place].slot;
    const bool is_first = first_dropped_ > last_dropped_;
    first_dropped_ = is_first ? dropped : std::min(first_dropped_, dropped);
    last_dropped_ = is_first ? dropped : std::max(last_dropped_, dropped);
  }
  noted_[place] = {slot, std::ssize(blocks_)};
}

/// The number of the latest grant for that slot, or -1.
std::int64_t LinkAdapter::find(std::int64_t slot) const noexcept {
  for (std::int64_t number = grants_ - 1; number >= 0 && number >= grants_ - kRememberedGrants;
       --number)
    if (noted_[number % kRememberedGrants].slot == slot) return number;
  return -1;
}

Receipt LinkAdapter::acknowledge(std::int64_t slot, std::span<const Feedback> feedback) noexcept {
  const std::int64_t number = find(slot);
  if (number < 0)
    return {slot >= first_dropped_ && slot <= last_dropped_ ? Receipt::kTooOld
                                                            : Receipt::kUnknownSlot};
  const Index place = number % kRememberedGrants;
  if (std::ssize(feedback) != noted_[place].users)
    return {Receipt::kWrongCount, noted_[place].users};
  for (Index i = 0; i < std::ssize(feedback); ++i) {
    Pending& pending = pending_[place * settings_.layers + i];
    if (feedback[i] == Feedback::kMissing || std::exchange(pending.is_answered, true)) continue;
    if (number >= links_[pending.user].first_grant)
      learn(pending, feedback[i] == Feedback::kDecoded);
  }
  return {Receipt::kTaken, noted_[place].users};
}

double LinkAdapter::aim() const noexcept {
  return std::min(settings_.target_errors / exposure_, (1 + settings_.target_errors) / 2);
}

double LinkAdapter::chance(const Pending& sent) const noexcept {
  const double trusted = sent.sinr_db + offset_db(sent.user, sent.age), need = need_db_[sent.mcs];
  const bool is_top = sent.mcs + 1 == std::ssize(table_);
  const double next = is_top ? need + kTopSpanDb : std::max(need_db_[sent.mcs + 1], need);
  const double margin = trusted - std::clamp(trusted, need, next);
  return 1 / (1 + aim() / (1 - aim()) * std::exp(-margin / kOddsSlopeDb));
}

void LinkAdapter::History::exchange() noexcept {
  std::swap<Trust>(*this, spare);
  run = 0;
  is_losing = false;
}

void LinkAdapter::History::begin_trial() noexcept {
  exchange();
  trial_after = blocks;
  tries_left = kTries;
}

/// Returns whether this outcome has exchanged the offsets.
bool LinkAdapter::History::settles_burst(std::int64_t block, AgeStep age, bool decoded) noexcept {
  if (tries_left > 0) {
    if (block <= trial_after) return false;
    tries_left = decoded ? 0 : tries_left - 1;
    if (decoded || tries_left > 0) return false;
    exchange();
    return true;
  }
  const bool was_losing = std::exchange(is_losing, !decoded);
  if (is_losing && !was_losing) spare = static_cast<Trust&>(*this);
  if (is_losing || !was_losing || spare.offsets_db[age] - offsets_db[age] < kBurstDb) return false;
  begin_trial();
  return true;
}

void LinkAdapter::learn(const Pending& sent, bool decoded) noexcept {
  // With such low offsets, the others would wait long to be chosen and to see that it is over.
  if (decoded && losses_in_a_row_ >= kBurstBlocks)
    for (History& other : links_)
      if (other.is_losing) other.begin_trial();
  losses_in_a_row_ = decoded ? 0 : losses_in_a_row_ + 1;

  const double expected = chance(sent);
  if (sent.mcs == sent.allowed_mcs)
    exposure_ += kExposurePace * ((1 - expected) / aim() - exposure_);
  exposure_ = std::clamp(exposure_, kLeastExposure, 1.0);
  History& link = links_[sent.user];
  if (!std::exchange(link.has_learnt, true)) {
    link.offsets_db = usual_offsets_db_;
    link.step_db = kFirstStepDb;
  }
  if (link.settles_burst(sent.number, sent.age, decoded)) return;
  const double since = static_cast<double>(link.blocks - sent.number);
  const double move = link.step_db / std::max(since / kPromptBlocks, 1.0) * (decoded - expected);
  for (AgeStep age = 0; age < kAgeSteps; ++age) {
    const auto distance =
        std::min<Index>(std::abs(age - sent.age), std::ssize(kShareAtDistance) - 1);
    link.offsets_db[age] += kShareAtDistance[distance] * move;
    usual_offsets_db_[age] += kUsualPace * (link.offsets_db[age] - usual_offsets_db_[age]);
  }

  const double shrunk = 1 / (1 / link.step_db + 1 / (kFirstStepDb * kOutcomesToHalve));
  link.step_db = std::max(shrunk, kLeastStepDb);
  link.run = decoded ? std::max(link.run, 0.0) - std::log(expected)
                     : std::min(link.run, 0.0) + std::log1p(-expected);
  if (std::abs(link.run) < kImprobableRun) return;
  link.step_db = std::min(2 * link.step_db, kFirstStepDb);
  link.run /= 2;
}

}  // namespace cobeam
