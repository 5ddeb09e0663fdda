#include "tracking/station_clocks.hpp"

#include "tracking/drift_meter.hpp"

namespace cobeam::tracking {
namespace {

constexpr double kHalfTurn = kTurn / 2;
// What is assumed of a new station, in radians and slots. The phase's rate is that of 1 ppb at
// 3.5 GHz with slots of 0.5 ms.
constexpr Turn kFirstWander{2.5e-4, 1e-6}, kFirstRate{0.011, 1e-3};
// By how much a calibration is taken to miss a clock, whatever its noise. A factor has twice that,
// which is 3 degrees for its phase.
constexpr Turn kCalibrationError{0.026, 0.001};
constexpr double kUsualSubbands = 68;  // for which those hold
// A reading that is this many variances off the others counts half towards what they have in
// common.
constexpr double kOutlier = 4;
constexpr int kCommonRounds = 3;
// If a clock's variance is above this, a calibration cannot count the half turns since the last.
// It is then taken to stand still if it seems to have moved by less than the second, in radians.
constexpr double kUncounted = 0.35, kStill = 0.25;
// A link whose moves lean one way has a Doppler shift that its user has yet to learn. The square of
// that counts as noise, by this factor and by how fast the user learns, so that it is left to
// learn.
constexpr double kLeaningNoise = 12, kLeaningPace = 0.25;
// A user's second sounding that is this surprising shows a clock's rate to be beyond the usual.
constexpr double kSpeeding = 4;
constexpr double kRestless = 0.1;  // the variance of a move between two soundings
// The filters take the errors of all readings to be independent. Those of one user are not.
constexpr double kCaution = 2.5;

double nearest(double angle, double cycle) noexcept {
  return cycle > 0 ? std::remainder(angle, cycle) : angle;
}

}  // namespace

StationClocks::StationClocks(const Problem& problem)
    : problem_(&problem),
      groups_(std::ranges::max(problem.group) + 1),
      stations_(problem.transmitters()) {
  for (Index b = 0; b < problem.transmitters(); ++b) groups_[problem.group[b]].push_back(b);
}

/// What is assumed of timing is a time, and so a smaller phase on a narrower carrier.
double StationClocks::squared_unit(Aspect aspect) const noexcept {
  const double width = static_cast<double>(problem_->subbands) / kUsualSubbands;
  return aspect == kPhase ? 1 : width * width;
}

void StationClocks::start(std::int64_t slot, bool is_learnt) noexcept {
  for (Station& station : stations_) {
    station = {};
    for (const Aspect aspect : {kPhase, kTiming}) {
      const double unit = squared_unit(aspect), rate = kFirstRate[aspect];
      station.filters[aspect].start(slot, unit * kFirstWander[aspect], unit * rate * rate,
                                    is_learnt);
    }
  }
  calibrated_ = slot;
  calibration_gap_ = 0;
}

/// A handset, or a calibration's reference, turns a whole sync group. This takes that turn out of
/// the misses, and returns it. They are known only up to a `cycle`, unless that is 0.
double StationClocks::remove_common(const std::vector<Index>& members, Miss Station::* which,
                                    double cycle) noexcept {
  const auto for_each_miss = [&](auto visit) {
    for (const Index b : members)
      if (Miss& miss = stations_[b].*which; miss.weight > 0) visit(miss);
  };
  const auto trusted = [](const Miss& miss) {
    return miss.weight / (1 + miss.value * miss.value * miss.weight / kOutlier);
  };
  Complex mean;
  if (cycle > 0)
    for_each_miss([&](Miss& miss) { mean += std::polar(miss.weight, miss.value * kTurn / cycle); });
  double common = 0, step = std::arg(mean) * cycle / kTurn, all = 0;
  for (int round = 0; round <= kCommonRounds; ++round) {
    double sum = all = 0;
    common += step;
    for_each_miss([&](Miss& miss) {
      miss.value = nearest(miss.value - step, cycle);
      sum += trusted(miss) * miss.value;
      all += trusted(miss);
    });
    step = all > 0 ? sum / all : 0;
  }
  for_each_miss([&](Miss& miss) { miss.others = all - (miss.weight = trusted(miss)); });
  return common;
}

/// Sets the station's misses from one link's reading.
void StationClocks::compare(const Hearing& hearing, Index b, Aspect aspect,
                            ClockReading& reading) noexcept {
  Station& station = stations_[b];
  ClockFilter& filter = station.filters[aspect];
  LinkPhase& link = hearing.links[b];
  station.level = station.move = {};
  double& noise = reading.variance[aspect];
  if (!(noise < kInfinity)) return;
  if (aspect == kPhase) noise += kLeaningNoise * hearing.learnt * link.leaning * link.leaning;
  filter.advance(hearing.slot);
  const auto [clock, variance] = filter.at(ClockFilter::kUplink, hearing.slot);
  const double read = hearing.turned[b][aspect] + reading.turn[aspect];
  const double unmoved = hearing.before[b][aspect] + filter.uplink_rate() * hearing.gap;
  // More is known of the clock by now than when the first sounding was turned by it.
  if (hearing.is_second) link.offset[aspect] = unmoved - clock;
  station.level = {read - clock - link.offset[aspect], 1 / (variance + noise)};
  station.move = {read - unmoved, 1 / (filter.variance_of_move(hearing.gap) + noise)};
}

/// Lets the station's filter learn from its misses, and returns what the link is to be turned by.
double StationClocks::believe(const Hearing& hearing, Index b, Aspect aspect,
                              double noise) noexcept {
  Station& station = stations_[b];
  ClockFilter& filter = station.filters[aspect];
  LinkPhase& link = hearing.links[b];
  const auto [clock, variance] = filter.at(ClockFilter::kUplink, hearing.slot);
  const double expected = clock + link.offset[aspect];
  if (!station.level.is_telling() || !station.move.is_telling()) return expected;

  // The wander is learnt from moves, which do not depend on how well the clock has been followed.
  const double of_move = filter.variance_of_move(hearing.gap), move = station.move.against_others();
  const double of_all = of_move + noise + 1 / station.move.others;
  filter.adapt(move * move / of_all, of_move / of_all);
  if (aspect == kPhase)
    link.leaning = std::lerp(link.leaning, move * of_move / of_all, kLeaningPace);

  const double off = station.level.against_others(), doubt = noise + 1 / station.level.others;
  const double surprise = off * off / (variance + doubt);
  if (hearing.is_second && surprise > kSpeeding)
    filter.note_speed(off, hearing.gap);
  else if (surprise > ClockFilter::kJump)
    filter.note_jump(station.level.value, hearing.gap);
  const double believed = off * filter.read(ClockFilter::kUplink, hearing.slot, off, doubt);
  filter.absorb(hearing.gap, hearing.learnt);

  // What a restless clock leaves over is not the channel's either, and must not be learnt as that.
  const double restless = std::lerp(of_move / (of_move + noise), 1, unlocked(station));
  const double turn = expected + std::lerp(believed, station.level.value, restless);
  link.offset[aspect] = turn - filter.at(ClockFilter::kUplink, hearing.slot).value;
  return turn;
}

void StationClocks::hear(const Hearing& hearing, std::span<ClockReading> readings) noexcept {
  sounding_gap_ = hearing.gap;
  for (const std::vector<Index>& members : groups_)
    for (const Aspect aspect : {kPhase, kTiming}) {
      for (const Index b : members) compare(hearing, b, aspect, readings[b]);
      for (const auto miss : {&Station::level, &Station::move})
        remove_common(members, miss, aspect == kPhase ? kTurn : 0);
      for (const Index b : members) {
        const double turn = believe(hearing, b, aspect, readings[b].variance[aspect]);
        readings[b].turn[aspect] = turn - std::exchange(hearing.turned[b][aspect], turn);
      }
    }
}

/// A factor has twice the clock's phase, so it cannot show half turns. Returns the miss with those
/// added that are most likely, given the `move` since the last calibration.
double StationClocks::count_half_turns(Station& station, std::int64_t slot, double move) noexcept {
  ClockFilter& filter = station.filters[kPhase];
  const auto [clock, variance] = filter.at(ClockFilter::kCalibration, slot);
  const double unmoved = station.calibrated - clock;
  double off = station.level.value;
  if (variance > kUncounted && std::abs(move) < kStill)
    off = unmoved + nearest(off - unmoved, kHalfTurn);
  else if (variance > kUncounted)
    filter.lose_count();
  station.calibrated = clock + off;
  return off;
}

void StationClocks::calibrate(std::int64_t slot, std::span<const ClockReading> readings) noexcept {
  const double gap = calibration_gap_ =
      static_cast<double>(slot - std::exchange(calibrated_, slot));
  const auto noise_of = [&](Index b, Aspect aspect) {
    const double missed = kCalibrationError[aspect];
    return readings[b].variance[aspect] + squared_unit(aspect) * missed * missed;
  };
  for (const std::vector<Index>& members : groups_)
    for (const Aspect aspect : {kPhase, kTiming}) {
      for (const Index b : members) {
        Station& station = stations_[b];
        station.filters[aspect].advance(slot);
        const auto [clock, variance] = station.filters[aspect].at(ClockFilter::kCalibration, slot);
        const double read = readings[b].turn[aspect], noise = noise_of(b, aspect);
        station.level = {read - clock, 1 / (variance + noise)};
        station.move = {read - station.calibrated, 1 / (kStill * kStill)};
      }
      const double common =
          remove_common(members, &Station::level, aspect == kPhase ? kHalfTurn : 0);
      if (aspect == kPhase) remove_common(members, &Station::move, kHalfTurn);
      for (const Index b : members) {
        Station& station = stations_[b];
        ClockFilter& filter = station.filters[aspect];
        station.common[aspect] = common;
        if (!station.level.is_telling()) continue;
        if (aspect == kPhase) station.lock.note_phase(station.move.value);
        if (aspect == kTiming) station.lock.note_timing(readings[b].turn[kTiming] - common, gap);
        const double variance = filter.at(ClockFilter::kCalibration, slot).variance;
        const double off = aspect == kPhase ? count_half_turns(station, slot, station.move.value)
                                            : station.level.value;
        const double noise = noise_of(b, aspect), surprise = off * off / (variance + noise);
        if (variance < kUncounted) filter.adapt(surprise, variance / (variance + noise));
        if (surprise > ClockFilter::kJump) filter.note_jump(off, std::max(gap, 1.0));
        filter.read(ClockFilter::kCalibration, slot, off, noise);
      }
    }
  for (const std::vector<Index>& members : groups_) {
    double sum = 0;
    for (const Index b : members) sum += stations_[b].lock.steadiness();
    for (const Index b : members)
      stations_[b].lock.note_group(sum / static_cast<double>(members.size()));
  }
}

Turn StationClocks::of_uplink(Index station, std::int64_t slot) const noexcept {
  const auto& [phase, timing] = stations_[station].filters;
  return {phase.at(ClockFilter::kUplink, slot).value, timing.at(ClockFilter::kUplink, slot).value};
}

Turn StationClocks::of_downlink(Index station, std::int64_t slot) const noexcept {
  Turn turn = stations_[station].common;
  for (const Aspect aspect : {kPhase, kTiming})
    turn[aspect] = 2 * turn[aspect] +
                   stations_[station].filters[aspect].at(ClockFilter::kDownlink, slot).value;
  return turn;
}

/// From 0 for a clock that is worth following, to 1.
double StationClocks::unlocked(const Station& station) const noexcept {
  const ClockFilter& phase = station.filters[kPhase];
  const double to_phase = std::sqrt(12.0) / (kUsualWidth * static_cast<double>(problem_->subbands));
  if (station.lock.outruns(phase.rate(), to_phase, calibration_gap_)) return 1;
  // Between rare calibrations a clock may stray far, and yet be followed by the soundings.
  const bool is_rare = calibration_gap_ > 2 * sounding_gap_;
  const double restless = is_rare ? std::min(phase.wander() * sounding_gap_ / kRestless, 1.0) : 1;
  return restless * station.lock.unsteadiness();
}

double StationClocks::error(Index b, std::int64_t slot) const noexcept {
  if (groups_[problem_->group[b]].size() == 1) return 0;
  double variance = 0;
  for (const ClockFilter& filter : stations_[b].filters)
    variance += filter.at(ClockFilter::kDownlink, slot).variance;
  const double lost = kHalfTurn * unlocked(stations_[b]);
  variance = kCaution * variance + lost * lost;
  return variance < kHalfTurn * kHalfTurn ? std::sqrt(variance) : kHalfTurn;
}

}  // namespace cobeam::tracking
