#include "tracking/user_track.hpp"

#include <numeric>

#include "tracking/alignment.hpp"

namespace cobeam::tracking {
namespace {

constexpr float kLeastPeak = 1e-25f, kMostPeak = 1e25f;  // beyond which it is zero, or not finite
constexpr double kMostOffScale = 1e4;  // a peak's distance from the unit that arithmetic can bear
// The period is learnt anew once the usual gap is this factor away from it.
constexpr double kPeriodChange = 2.5;
// A sounding is unrelated to its forecast if it misses it by this share of its own power, and that
// is also so many times the error that was expected.
constexpr double kUnrelatedShare = 0.7, kUnrelatedFactor = 8;
// A link is under interference if it misses its forecast by so many times the error that was
// expected, and is that much louder. Few coefficients scatter, so that rises by the second number
// over theirs.
constexpr float kInterfered = 6, kFewAllowance = 40;
constexpr double kLoud = 2;  // times the power that was expected
constexpr int kMostLoudInARow = 2;
// Until the error is known, only a change of power by this factor is a surprise. Few coefficients
// fade deeply, so the factor rises by the second number over theirs.
constexpr double kEarlyChange = 5, kFadingAllowance = 200;
// Of the strongest link's power: how far any link may be off in the second sounding.
constexpr float kFirstDoubt = 0.01f, kLeastDoubtShare = 1e-6f;
constexpr Index kErrorMemory = 8;  // soundings
// A fall of the error is believed beyond this factor, if so many coefficients show it.
constexpr float kTellingFall = 1.5f, kTellingCoefficients = 64;
// Once a user has settled, so many soundings pass between fits, and between readings of the drift.
constexpr int kFitEvery = 2, kDriftEvery = 6, kHurriedFactor = 4;
constexpr float kHastyPeriod = 10;                 // slots, for each antenna of the user
constexpr int kSettled = 10, kLeastForDrift = 10;  // soundings

/// The period that suits two or more soundings, given the one in use, or 0. The usual gap is the
/// one in which half the time has passed, so that soundings in pairs have the period of the pairs.
std::int64_t period_of(const History& history, std::int64_t known) noexcept {
  std::int64_t gaps[kTaps];
  const int count = std::min(history.count - 1, kTaps);
  for (int age = 0; age < count; ++age) gaps[age] = history.slots[age] - history.slots[age + 1];
  std::sort(gaps, gaps + count);
  // One long gap is more likely a loss than a period.
  const int counted = count > 2 ? count - 1 : count;
  std::int64_t all = 0, passed = 0, usual = gaps[0];
  for (int i = 0; i < counted; ++i) all += gaps[i];
  for (int i = 0; 2 * passed < all; ++i) passed += usual = gaps[i];
  const bool is_regular = gaps[0] == gaps[count - 1];
  if (known == 0 || (is_regular && (usual < known || count == kTaps))) return usual;
  const double ratio = static_cast<double>(usual) / static_cast<double>(known);
  return ratio > kPeriodChange || ratio < 1 / kPeriodChange ? usual : known;
}

}  // namespace

bool Arrival::copy(const Geometry& g, Channel h, Index columns, Index column) noexcept {
  const Index reals = 2 * g.problem.antennas(), rx = g.problem.rx;
  std::int32_t largest = 0;  // as bits, in which a NaN is larger than any number
  h.reals([&](const auto* from) {
    for (Index row = 0; row < (end - first) * g.problem.tones * rx; ++row) {
      const auto* __restrict const source =
          from + ((row / rx * columns + column) * rx + row % rx) * reals;
      auto* __restrict const to = reinterpret_cast<float*>(&values[2 * row * g.vectors]);
      for (Index i = 0; i < reals; ++i) {
        to[i] = static_cast<float>(source[i]);
        largest = std::max(largest, std::bit_cast<std::int32_t>(to[i]) & 0x7fffffff);
      }
    }
  });
  peak = std::bit_cast<float>(largest);
  return peak > kLeastPeak && peak < kMostPeak;
}

UserTrack::UserTrack(const Geometry& geometry, SharedClocks& clocks, double noise)
    : geometry_(geometry),
      given_noise_(noise),
      links_(geometry),
      clocks_(geometry, clocks),
      cells_(geometry),
      aliases_(geometry),
      parts_(geometry.problem.subbands),
      excess_(geometry, 1),
      missed_(geometry, 1) {
  restart();
}

Part UserTrack::part_of(Index first, Index end, const History& history) const noexcept {
  const Index tones = geometry_.problem.tones;
  return {first, end, first * tones, (end - first) * tones, history};
}

void UserTrack::restart() noexcept {
  cells_.drop(parts_[0] = part_of(0, geometry_.problem.subbands));
  is_known_ = has_period_ = false;
  period_ = kFirstPeriod;
  disbelieved_ = 0;
  clocks_.restart();
}

double UserTrack::noise() const noexcept {
  return given_noise_ >= 0 ? given_noise_ : is_known_ * links_.noise() * unit_ * unit_;
}

/// From 1 for a user whose soundings come so fast that learning must save time, down to 0.
float UserTrack::haste() const noexcept {
  return std::min(
      kHastyPeriod * static_cast<float>(geometry_.problem.rx) / static_cast<float>(period_), 1.0f);
}

/// In the user's unit, or negative if it is to be estimated.
float UserTrack::link_noise() const noexcept {
  return static_cast<float>(given_noise_ < 0 ? -1 : std::min(given_noise_ / unit_ / unit_, 1e12));
}

void UserTrack::unpack(const Arrival& arrival, double unit, Workspace& work) const noexcept {
  const V scale = splat<V>(1 / unit);
  const V* from = arrival.values.data();
  for (Index f = arrival.first * geometry_.problem.tones; f < arrival.end * geometry_.problem.tones;
       ++f)
    for (Index column = 0; column < geometry_.columns; ++column, from += 2)
      work.sounded[column * geometry_.tones + f] = scaled(deinterleaved(from[0], from[1]), scale);
}

void UserTrack::split_at(Index subband) noexcept {
  Index first = 0;
  while (first < subband && parts_[first].end <= subband) first = parts_[first].end;
  if (first == subband) return;
  const Part whole = parts_[first];
  cells_.drop(parts_[first] = part_of(first, subband, whole.history));
  cells_.drop(parts_[subband] = part_of(subband, whole.end, whole.history));
  std::copy_n(links_.missing(whole), geometry_.links, links_.missing(parts_[subband]));
  clocks_.split(whole, parts_[subband]);
}

/// Parts that are sounded together again become one, which resolves more delays. Their phases have
/// drifted apart, so it starts without soundings.
void UserTrack::merge_parts(const Arrival& arrival) noexcept {
  for (Index f = 0; f < geometry_.problem.subbands; f = parts_[f].end) {
    Part& part = parts_[f];
    if (part.end == arrival.first || part.end == arrival.end)
      part.times_with_next = 0;
    else if (f >= arrival.first && part.end < arrival.end)
      ++part.times_with_next;
  }
  for (Index f = arrival.first; f < arrival.end; f = parts_[f].end) {
    Index last = f;
    while (parts_[last].times_with_next >= kTaps) last = parts_[last].end;
    if (last != f) cells_.drop(parts_[f] = part_of(f, parts_[last].end));
  }
}

/// Whether it would split a part that has cells, and whose own soundings are still coming.
bool UserTrack::is_stray(const Arrival& arrival) const noexcept {
  for (Index f = 0; f < arrival.end; f = parts_[f].end) {
    const Part& part = parts_[f];
    const bool is_split = part.end > arrival.first && (f < arrival.first || part.end > arrival.end);
    if (is_split && part.history.count >= kTaps && !cells_.blocks(part).empty() &&
        arrival.slot - part.history.slots[0] < period_)
      return true;
  }
  return false;
}

void UserTrack::design(const Part& part, Horizons& horizons, std::span<const std::int64_t> slots,
                       Workspace& work) noexcept {
  horizons.set(part.history, slots, period_);
  links_.design(part, horizons, work);
  cells_.design(part, horizons, links_, work);
}

/// out[anchor * the carrier's tones + tone]
void UserTrack::forecast_column(const Part& part, Index column, int anchors, Workspace& work,
                                Z* out) const noexcept {
  links_.filter(part, column, anchors, work, out, geometry_.tones);
  cells_.correct(part, column, anchors, work, out, geometry_.tones);
}

/// Sets the links' mean power in the sounding, in its forecast, and in their difference.
void UserTrack::compare(const Part& part, bool has_forecast, Workspace& work) const noexcept {
  for (const Sum row : {kSounded, kExpected, kMissed})
    std::fill_n(work.sums[row], geometry_.padded_links, 0.0f);
  for (Index column = 0; column < geometry_.columns; ++column) {
    V sums[3] = {};
    for (Index i = column * geometry_.tones + part.first_tone, left = part.tones; left > 0;
         ++i, --left) {
      const Z expected = has_forecast ? work.expected[i] : Z{};
      sums[kSounded] += squared(work.sounded[i]);
      sums[kExpected] += squared(expected);
      sums[kMissed] += squared(work.sounded[i] - expected);
    }
    for (const Sum row : {kSounded, kExpected, kMissed})
      geometry_.collect(sums[row], column, work.sums[row]);
  }
  for (const Sum row : {kSounded, kExpected, kMissed})
    for (Index b = 0; b < geometry_.links; ++b)
      work.sums[row][b] /= static_cast<float>(part.tones * geometry_.pairs(b));
}

/// Returns nothing if the user must start afresh. A link under interference is marked as silent.
std::optional<UserTrack::Verdict> UserTrack::judge(const Part& part, Workspace& work) noexcept {
  float* const sounded = work.sums[kSounded];
  const float *expected = work.sums[kExpected], *missed = work.sums[kMissed],
              *doubt = work.sums[kDoubt];
  const auto is_interfered = [&](Index b) {
    return std::min(missed[b], sounded[b] - expected[b]) >
           (kInterfered + kFewAllowance / static_cast<float>(part.tones * geometry_.pairs(b))) *
               doubt[b];
  };
  double all_sounded = 0, all_expected = 0, all_missed = 0, all_doubt = 0, interfered = 0,
         coefficients = 0;
  for (Index b = 0; b < geometry_.links; ++b) {
    const double pairs = sounded[b] > 0 ? static_cast<double>(geometry_.pairs(b)) : 0;
    all_sounded += pairs * sounded[b];
    all_expected += pairs * expected[b];
    all_missed += pairs * missed[b];
    all_doubt += pairs * doubt[b];
    interfered += pairs * expected[b] * is_interfered(b);
    coefficients += pairs * static_cast<double>(part.tones);
  }
  const double louder = all_sounded / (all_expected + all_doubt);
  if (soundings_ < kTaps || part.history.count < kTaps / 2) {
    const double most = kEarlyChange + kFadingAllowance / coefficients;
    const bool is_drowned =
        links_.noise() * coefficients > most * all_sounded * static_cast<double>(part.tones);
    return (louder < most && louder > 1 / most) || is_drowned ? std::optional(Verdict::kLearnt)
                                                              : std::nullopt;
  }
  const bool is_unrelated =
      all_missed > kUnrelatedShare * all_sounded && all_missed > kUnrelatedFactor * all_doubt;
  if (is_unrelated && louder < kLoud)
    return disbelieved_ == 0 ? std::optional(Verdict::kDoubted) : std::nullopt;
  if (is_unrelated)
    return disbelieved_ < kMostLoudInARow ? std::optional(Verdict::kSetAside) : std::nullopt;
  if (disbelieved_ > 0) return Verdict::kLearnt;
  if (2 * interfered > all_expected) return Verdict::kSetAside;
  for (Index b = 0; b < geometry_.links; ++b)
    if (is_interfered(b) && !(links_.missing(part)[b] & 1)) sounded[b] = 0;
  return Verdict::kLearnt;
}

/// The share by which the running errors move. While a user is being learnt its error falls by
/// orders of magnitude, which a plain mean would take long to follow.
float UserTrack::error_pace(const Part& part, const Workspace& work) const noexcept {
  float latest = 0, usual = kTiny;
  for (Index b = 0; b < geometry_.links; ++b) {
    if (work.sums[kSounded][b] == 0) continue;
    latest += work.sums[kMissed][b];
    usual += missed_[0][b] + links_.noise();
  }
  const float trust = std::min(
      static_cast<float>(part.tones * geometry_.problem.antennas()) / kTellingCoefficients, 1.0f);
  return std::max(1.0f / static_cast<float>(std::clamp<Index>(soundings_ / 2, 1, kErrorMemory)),
                  trust * (1 - kTellingFall * latest / usual));
}

/// A link that is silent has not been heard. Its forecast is stored in its place, so that learning
/// goes on, but no filter weighs that.
void UserTrack::keep(Part& part, std::int64_t slot, bool has_forecast, Workspace& work) noexcept {
  const float* sounded = work.sums[kSounded];
  std::int32_t* const missing = links_.missing(part);
  const bool is_judged = has_forecast && soundings_ > 1;
  const float pace = is_judged ? error_pace(part, work) : 0;
  for (Index b = 0; b < geometry_.links; ++b) {
    missing[b] = (has_forecast ? missing[b] << 1 & 0xff : 0) | (sounded[b] == 0);
    if (!is_judged || sounded[b] == 0) continue;
    const float missed = work.sums[kMissed][b] - links_.noise();
    excess_[0][b] = std::lerp(excess_[0][b], missed - work.forecast_error[0][b], pace);
    missed_[0][b] = std::lerp(missed_[0][b], missed, pace);
  }
  if (is_judged)
    horizon_ = std::lerp(horizon_, static_cast<double>(slot - part.history.slots[0]), pace);
  for (Index column = 0; column < geometry_.columns && has_forecast; ++column) {
    const auto is_heard = geometry_.spread(sounded, column) > 0;
    if (all_lanes(is_heard)) continue;
    for (Index i = column * geometry_.tones + part.first_tone, left = part.tones; left > 0;
         ++i, --left)
      work.sounded[i] = {is_heard ? work.sounded[i].re : work.expected[i].re,
                         is_heard ? work.sounded[i].im : work.expected[i].im};
  }

  clocks_.keep(part, work);
  part.history.push(slot);
  const std::int64_t period =
      part.history.count > 1 ? period_of(part.history, has_period_ ? period_ : 0) : period_;
  has_period_ |= part.history.count > 1;
  if (!std::exchange(is_known_, true) || period != period_) {
    for (Index b = 0; b < geometry_.links && has_forecast; ++b)
      if (sounded[b] == 0) work.sums[kSounded][b] = links_.power()[b];
    links_.start(sounded, link_noise());
    for (Index f = 0; f < geometry_.problem.subbands; f = parts_[f].end)
      for (Block* block : cells_.blocks(parts_[f])) block->is_fitted = false;
    aliases_.restart();
    excess_.clear();
    missed_.clear();
    horizon_ = static_cast<double>(period_ = period);
    soundings_ = since_fit_ = since_drift_ = 0;
  }
  // Early errors are large, and a block that came to life later would have to wait for soundings.
  const float error =
      soundings_ < kTaps
          ? 0
          : haste() * std::accumulate(missed_[0], missed_[0] + geometry_.links, 0.0f);
  cells_.keep(part, links_, has_forecast, error, work);
  links_.keep(part, work);
}

UserTrack::Verdict UserTrack::take(const Arrival& arrival, Workspace& work) noexcept {
  const auto afresh = [&] {
    restart();
    return take(arrival, work);
  };
  if (!is_known_) unit_ = arrival.peak;
  if (const double off = arrival.peak / unit_;
      off > kMostOffScale || off < 1 / (kMostOffScale * kMostOffScale))
    return soundings_ >= kTaps && disbelieved_++ < kMostLoudInARow ? Verdict::kSetAside : afresh();
  if (is_stray(arrival)) return Verdict::kSetAside;
  unpack(arrival, unit_, work);
  clocks_.take_out(part_of(arrival.first, arrival.end), arrival.slot, true, work);
  split_at(arrival.first);
  split_at(arrival.end);
  merge_parts(arrival);

  bool is_any_kept = false;
  for (Index f = arrival.first; f < arrival.end; f = parts_[f].end) {
    Part& part = parts_[f];
    const bool has_forecast = part.history.count > 0;
    if (has_forecast && part.history.slots[0] >= arrival.slot) continue;
    if (has_forecast) {
      design(part, work.next_sounding, {&arrival.slot, 1}, work);
      for (Index column = 0; column < geometry_.columns; ++column)
        forecast_column(part, column, 1, work,
                        &work.expected[column * geometry_.tones + part.first_tone]);
      // Until the noise is known, a weak link may hold nothing else.
      const float* power = links_.power();
      const float strongest = *std::max_element(power, power + geometry_.links);
      const float least =
          links_.noise() + (soundings_ < 2 ? kFirstDoubt : kLeastDoubtShare) * strongest + 1e-20f;
      for (Index b = 0; b < geometry_.padded_links; ++b)
        work.sums[kDoubt][b] =
            least +
            (b < geometry_.links ? work.forecast_error[0][b] + std::max(excess_[0][b], 0.0f) : 0);
      align(geometry_, part, work.sums[kDoubt], work);
      if (work.follows_clocks) {
        clocks_.follow(part, arrival.slot, soundings_, links_, work);
        align(geometry_, part, work.sums[kDoubt], work);
      }
    }
    compare(part, has_forecast, work);
    const std::optional<Verdict> verdict = has_forecast ? judge(part, work) : Verdict::kLearnt;
    if (!verdict) return afresh();
    if (*verdict != Verdict::kLearnt) {
      if (is_any_kept) continue;
      ++disbelieved_;
      return *verdict;
    }
    latest_ = is_known_ ? std::max(latest_, arrival.slot) : arrival.slot;
    keep(part, arrival.slot, has_forecast, work);
    is_any_kept = true;
  }
  disbelieved_ = 0;
  ++soundings_, ++since_fit_, ++since_drift_;
  last_first_ = arrival.first, last_end_ = arrival.end;
  return Verdict::kLearnt;
}

bool UserTrack::refit(bool is_hurried, Workspace& work) noexcept {
  Index widest = last_first_;
  for (Index f = last_first_; f < last_end_; f = parts_[f].end)
    if (parts_[f].tones > parts_[widest].tones) widest = f;
  const Part& part = parts_[widest];
  // Parts that take turns would otherwise always put off the same one's fit.
  const bool is_settled = soundings_ > kSettled && part.tones == geometry_.tones;
  const int every = is_settled && haste() > 0.5 ? kFitEvery : 1;
  if (since_fit_ < every) return false;
  if (is_hurried && since_fit_ < kHurriedFactor * every) return true;
  since_fit_ = 0;
  links_.fit(part, period_, work);
  for (Index f = last_first_; f < last_end_; f = parts_[f].end)
    cells_.fit(parts_[f], period_, links_, work);
  const bool reads_drift = part.history.count >= kLeastForDrift &&
                           since_drift_ >= kDriftEvery * (is_hurried ? kHurriedFactor : 1);
  if (reads_drift) since_drift_ = 0;
  if (part.history.count > 1 &&
      part.history.is_on_grid(std::min(part.history.count, kTaps), period_))
    for (Index f = last_first_; f < last_end_; f = parts_[f].end)
      aliases_.resolve(parts_[f], period_, reads_drift && f == widest, links_, cells_, work);
  return false;
}

}  // namespace cobeam::tracking
