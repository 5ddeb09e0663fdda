#include "tracking/link_clocks.hpp"

namespace cobeam::tracking {
namespace {

// A link that changes its shape also turns by itself. The variance of that turn is about so many
// times the reshaped share: if its Doppler shift is unknown, and beyond what a forecast foresees.
constexpr double kTurnOfMoving = 20, kTurnUnforeseen = 0.2;
constexpr double kSoundingsToForesee = 2;  // after which the first has fallen by the factor e
// A forecast learns this share of a clock's rate in each period, as if it were a Doppler shift. The
// previous sounding learns none, so it is the reference unless the user seems to move.
constexpr double kLearntByForecast = 0.25, kLearntWhenStill = 0.003;
constexpr double kStillEnough = 0.1;  // of the weight that the forecast's readings have

double weight_of(std::span<const ClockReading> readings) noexcept {
  double sum = 0;
  for (const ClockReading& reading : readings) sum += 1 / reading.variance[kPhase];
  return sum;
}

}  // namespace

LinkClocks::LinkClocks(const Geometry& geometry, SharedClocks& shared)
    : geometry_(geometry),
      shared_(shared),
      links_(geometry.links),
      turns_(geometry.problem.subbands * geometry.links) {}

void LinkClocks::take_out(const Part& sounded, std::int64_t slot, bool is_to_be_learnt,
                          Workspace& work) const noexcept {
  work.follows_clocks = shared_.are_followed;
  if (!work.follows_clocks) return;
  shared_.refresh(work.clocks);
  for (Index b = 0; b < geometry_.links; ++b) {
    Turn turn = work.clocks.of_uplink(b, slot);
    for (const Aspect aspect : {kPhase, kTiming})
      turn[aspect] += is_to_be_learnt * links_[b].offset[aspect];
    work.clock_reader.readings[b].turn = work.unpacked_turns[b] = turn;
  }
  work.clock_reader.turn(sounded, geometry_.columns, work.sounded.data(), work.sounded.data());
}

void LinkClocks::follow(const Part& part, std::int64_t slot, Index soundings,
                        const LinkModels& models, Workspace& work) noexcept {
  ClockReader& reader = work.clock_reader;
  Z* const sounded = work.sounded.data();
  models.newest(part, work.previous.data());
  reader.compare(part, geometry_.columns, sounded, work.previous.data(), 2 * models.noise());
  work.if_still = reader.readings;
  // A user moves on all its links at once, and the strong ones show that best.
  double reshaped = 0;
  for (const ClockReading& link : work.if_still) reshaped += link.reshaped / link.variance[kPhase];
  reshaped /= weight_of(work.if_still) + kTiny;
  for (ClockReading& link : work.if_still)
    for (double& variance : link.variance) variance += kTurnOfMoving * reshaped;

  reader.compare(part, geometry_.columns, sounded, work.expected.data(), models.noise());
  const double unforeseen =
      kTurnUnforeseen +
      kTurnOfMoving * std::exp(-static_cast<double>(soundings) / kSoundingsToForesee);
  for (ClockReading& link : reader.readings)
    for (double& variance : link.variance) variance += unforeseen * link.reshaped;
  const bool is_still = weight_of(work.if_still) > kStillEnough * weight_of(reader.readings);
  if (is_still) reader.readings = work.if_still;

  work.turns = work.unpacked_turns;
  const Hearing hearing{.slot = slot,
                        .gap = static_cast<double>(slot - part.history.slots[0]),
                        .is_second = part.history.count == 1,
                        .learnt = is_still ? kLearntWhenStill : kLearntByForecast,
                        .links = links_,
                        .before = turns_of(part),
                        .turned = work.turns};
  shared_.update(work.clocks,
                 [&](StationClocks& clocks) { clocks.hear(hearing, reader.readings); });
  reader.turn(part, geometry_.columns, sounded, sounded);
}

void LinkClocks::keep(const Part& part, const Workspace& work) noexcept {
  const std::span<Turn> turns = turns_of(part);
  if (work.follows_clocks)
    std::ranges::copy(part.history.count > 0 ? work.turns : work.unpacked_turns, turns.begin());
  else
    std::ranges::fill(turns, Turn{});
}

bool LinkClocks::prepare_forecast(const Part& part, Workspace& work) const noexcept {
  if (!shared_.are_followed) return false;
  for (Index b = 0; b < geometry_.links; ++b)
    work.clock_reader.readings[b].turn = {-links_[b].offset[kPhase], -links_[b].offset[kTiming]};
  work.clock_reader.prepare_turns(part);
  return true;
}

}  // namespace cobeam::tracking
