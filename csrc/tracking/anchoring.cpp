// The members of `UserTrack` that turn what it has learnt into a snapshot.
#include "tracking/user_track.hpp"

namespace cobeam::tracking {
namespace {

// A snapshot spans a period and the usual delay of a sounding, in slots. Anchors cannot follow a
// fast channel for more than so many periods, unless there is one in every slot.
constexpr std::int64_t kUsualDelay = 4;
constexpr double kMostPeriods = 1.6;
// Interpolation may add this share to the forecast's error.
constexpr double kInterpolationShare = 0.015;
// It may add more for a user of so many coefficients, whose anchors take long to read.
constexpr double kShareIfLarge = 0.08;
constexpr Index kLarge = 4096;
// Anchors lie at the ends of the span too, which misses by about this factor more than the best
// would.
constexpr float kEndsPenalty = 3;
constexpr float kLeastKnown = 0.01f;  // of a link's power, for choosing the anchors
// A forecast holds for so many periods, and then fades over so many. Neither is under kLeastFade
// slots.
constexpr double kHeldPeriods = 3, kFadePeriods = 8, kLeastFade = 16;
constexpr double kFaded = 1e-6;  // counts as zero
// If soundings miss by more than the model's error, the excess counts in proportion to the horizon,
// up to this factor. If by less, at least this share of the model's error is left.
constexpr double kMostGrowth = 2;
constexpr float kLeastLeft = 0.3f;
// A link below both of these shares is not worth the slots' time.
constexpr float kFaintBesideNoise = 0.1f, kFaintBesideStrongest = 1e-3f;
// A doubted sounding is held for so many periods, with this share of its power as error.
constexpr std::int64_t kDoubtedPeriods = 8;
constexpr float kDoubtedError = 0.01f;

/// Lines would go on for ever, but a real channel forgets.
double fading(std::int64_t age, std::int64_t period) noexcept {
  const auto slots = [&](double periods) {
    return std::max(periods * static_cast<double>(period), kLeastFade);
  };
  const double over =
      (std::abs(static_cast<double>(age)) - slots(kHeldPeriods)) / slots(kFadePeriods);
  const double left = over > 0 ? std::exp(-over * over) : 1;
  return left > kFaded ? left : 0;
}

/// Chebyshev's extreme points from 0 to `length`, each in a slot of its own.
void place_anchors(std::int64_t first, std::int64_t length, Snapshot& out) noexcept {
  for (int a = 0, last = out.anchors - 1; 2 * a < last; ++a) {
    const double place = (1 - std::cos(std::numbers::pi * a / last)) / 2;
    const std::int64_t offset =
        std::max<std::int64_t>(std::llround(place * static_cast<double>(length)), a);
    out.slots[a] = first + offset;
    out.slots[last - a] = first + length - offset;
  }
}

}  // namespace

std::int64_t UserTrack::span_length() const noexcept {
  const auto most = static_cast<std::int64_t>(
      kMostPeriods * static_cast<double>(std::min(period_, std::int64_t{1} << 40)));
  return std::max<std::int64_t>(std::min(period_ + std::max(kUsualDelay, period_ / 8), most),
                                kMostAnchors - 1);
}

/// Spans follow each other from the latest sounding on, so a forecast does not depend on which
/// others were asked for. A slot that two spans share belongs to the one nearer that sounding.
std::int64_t UserTrack::span_of(std::int64_t slot) const noexcept {
  const std::int64_t length = span_length(), horizon = slot - latest_;
  return latest_ + length * (horizon > 0 ? (horizon - 1) / length : -divide_up(-horizon, length));
}

/// No precoder needs the phase that a sync group has in common, so its lines are turned about the
/// *centre* that suits the anchors best, which this leaves in `work.centres`. With w the radians
/// that a line then turns in half a span, K anchors miss it by about 2 (w / 2)^K / K!.
int UserTrack::anchors_needed(Workspace& work) const noexcept {
  // What a link cannot forecast need not be interpolated either.
  float* const known = work.sums[0];
  double error = 0;
  for (Index b = 0; b < geometry_.links; ++b) {
    const float missed = std::max(missed_[0][b], 0.0f);
    known[b] = std::max(1 - missed / (links_.power()[b] + kTiny), kLeastKnown);
    error += missed + links_.noise() / kHistory;
  }
  for (Index group = 0; group < geometry_.groups; ++group) {
    PerLine<float>& pooled = work.pooled[group] = {};
    for (Index first = 0; first < geometry_.links; first += N) {
      const V weight = geometry_.members(group, first) ? load<V>(known + first) : V{};
      for (int line = -kReach; line <= kReach && !all_lanes(weight == 0); ++line)
        pooled[line] += sum_of(links_.spectrum(first)[line] * weight);
    }
  }

  const auto per_line =
      static_cast<float>(std::numbers::pi / 2 / kLinesPerCycle *
                         static_cast<double>(span_length()) / static_cast<double>(period_));
  const bool is_large = geometry_.tones * geometry_.columns * N >= kLarge;
  const double allowed = (is_large ? kShareIfLarge : kInterpolationShare) * error;
  constexpr int kCentres = 2 * kLinesPerCycle;  // from -1 to 1 cycle
  constexpr int kFarthest = kReach + kCentres / 2;
  float amplitude[2 * kFarthest + 1], loss[2 * kFarthest + 1];  // by the distance from the centre
  std::ranges::fill(amplitude, 2.0f);
  for (int anchors = 2;; anchors += 2) {
    for (int i = 0; i <= 2 * kFarthest; ++i) {
      const float half = static_cast<float>(i - kFarthest) * per_line;
      amplitude[i] *= half * half / static_cast<float>(anchors * (anchors - 1));
      loss[i] = std::min(amplitude[i] * amplitude[i] / 4, 1.0f);
    }
    double lost = 0;
    for (Index group = 0; group < geometry_.groups; ++group) {
      float by_centre[kCentres] = {};
      for (int line = -kReach; line <= kReach; ++line)
        for (int i = 0; i < kCentres; ++i)
          by_centre[i] += work.pooled[group][line] * loss[kFarthest + i - kCentres / 2 - line];
      const float* const best = std::ranges::min_element(by_centre);
      work.centres[group] =
          *best < by_centre[kCentres / 2] ? static_cast<int>(best - by_centre) - kCentres / 2 : 0;
      lost += *best;
    }
    if (anchors < kMostAnchors && lost >= allowed) continue;
    for (Index b = 0; b < geometry_.links; ++b) {
      const float* const by_line = &loss[kFarthest - work.centres[geometry_.problem.group[b]]];
      float sum = 0;
      for (int line = -kReach; line <= kReach; ++line)
        sum += links_.spectrum(b)[line][b % N] * by_line[line];
      work.interpolation_error[0][b] = kEndsPenalty * sum * known[b];
    }
    return anchors;
  }
}

void UserTrack::anchor(std::int64_t first, Workspace& work, Snapshot& out) noexcept {
  out.anchors = anchors_needed(work);
  out.unit = unit_;
  place_anchors(first, span_length(), out);
  out.own_from = first + (first > latest_);
  out.error.clear();
  std::copy_n(links_.power(), geometry_.links, out.power[0]);
  const float strongest = *std::max_element(links_.power(), links_.power() + geometry_.links);
  const float faint =
      std::min(kFaintBesideNoise * links_.noise(), kFaintBesideStrongest * strongest);
  out.place_vectors(geometry_, [&](Index b) { return links_.power()[b] >= faint; });
  const std::span slots(out.slots.data(), out.anchors);
  Index heard = 0;  // subbands
  for (Index f = 0; f < geometry_.problem.subbands; f = parts_[f].end)
    heard += parts_[f].history.count > 0 ? parts_[f].end - f : 0;

  for (Index f = 0; f < geometry_.problem.subbands; f = parts_[f].end) {
    const Part& part = parts_[f];
    const bool is_heard = part.history.count > 0;
    if (is_heard) design(part, work.ahead, slots, work);
    const bool has_offsets = clocks_.prepare_forecast(part, work);
    for (int a = 0; a < out.anchors && is_heard; ++a) {
      const std::int64_t age = slots[a] - part.history.slots[0];
      const auto left = static_cast<float>(fading(age, period_));
      const auto growth =
          static_cast<float>(std::min(std::abs(static_cast<double>(age)) / horizon_, kMostGrowth));
      const double turns =
          static_cast<double>(slots[a] - first) / static_cast<double>(period_) / kLinesPerCycle;
      Complex turn;
      for (Index b = 0; b < geometry_.links; ++b) {
        const Index group = geometry_.problem.group[b];
        if (b == 0 || group != geometry_.problem.group[b - 1])
          turn = std::polar<double>(left, -2 * std::numbers::pi * work.centres[group] * turns);
        work.sums[2 * a][b] = static_cast<float>(turn.real());
        work.sums[2 * a + 1][b] = static_cast<float>(turn.imag());
        const float modelled = work.forecast_error[a][b], power = links_.power()[b];
        const float excess = excess_[0][b], usual = std::max(missed_[0][b] - excess, kTiny);
        const float share = excess > 0 ? growth : std::min(modelled / usual, 1.0f);
        const float error = std::clamp(modelled + share * excess + work.interpolation_error[0][b],
                                       kLeastLeft * modelled, std::max(modelled, power));
        out.error[a][b] += std::lerp(power, error, left * left) * static_cast<float>(part.end - f) /
                           static_cast<float>(heard);
      }
    }
    for (Index column = 0; column < geometry_.columns; ++column) {
      if (out.place_of[column % geometry_.vectors] == Snapshot::kNowhere) continue;
      if (is_heard) forecast_column(part, column, out.anchors, work, work.anchors.data());
      for (int a = 0; a < out.anchors; ++a) {
        const Z turn{geometry_.spread(work.sums[2 * a], column),
                     geometry_.spread(work.sums[2 * a + 1], column)};
        Z* const anchor = &work.anchors[a * geometry_.tones];
        for (Z& z : std::span(anchor, part.tones)) z = is_heard ? z * turn : Z{};
        if (has_offsets) work.clock_reader.turn_column(part, column, anchor, anchor);
      }
      out.set(geometry_, part, column, work.anchors.data(), geometry_.tones);
    }
  }
}

void UserTrack::hold(const Arrival& arrival, Workspace& work, Snapshot& out) const noexcept {
  out.anchors = 2;
  out.unit = arrival.peak;
  out.place_vectors(geometry_, [](Index) { return true; });
  place_anchors(out.own_from = arrival.slot,
                kDoubtedPeriods * std::min(period_, std::int64_t{1} << 40), out);
  unpack(arrival, out.unit, work);
  const Part part = part_of(arrival.first, arrival.end);
  clocks_.take_out(part, arrival.slot, false, work);
  compare(part, false, work);
  for (Index b = 0; b < geometry_.links; ++b) {
    out.power[0][b] = out.error[1][b] = work.sums[kSounded][b];
    out.error[0][b] = kDoubtedError * out.power[0][b];
  }
  std::fill_n(work.anchors.data(), geometry_.tones, Z{});
  for (Index column = 0; column < geometry_.columns; ++column) {
    out.set(geometry_, part, column, &work.sounded[column * geometry_.tones + part.first_tone], 0);
    for (const Part& rest : {part_of(0, part.first), part_of(part.end, geometry_.problem.subbands)})
      if (rest.tones > 0) out.set(geometry_, rest, column, work.anchors.data(), 0);
  }
}

}  // namespace cobeam::tracking
