#include "tracking/channel_tracker.hpp"

#include <algorithm>
#include <numeric>

#include "runtime/denormals.hpp"

namespace cobeam {
namespace {

// Slots between soundings, until a second one tells.
constexpr std::int64_t kFirstPeriod = 10;
// The period is learnt anew once the usual gap is this factor away from it.
constexpr double kPeriodChange = 2.5;
// After so many periods of silence, a user is a new one.
constexpr std::int64_t kLongestGap = 16;
// So is one whose sounding misses its forecast by this share of its power, if that is also so many
// times the error that was expected.
constexpr double kSurpriseShare = 0.7, kSurpriseFactor = 8;
// Until a user's window has filled twice, each sounding is followed by a fit of the spectra. Then
// one in so many is, since the covariance is a mean over at least as many windows.
constexpr int kFitEvery = 4, kStepsOfAFit = 2;
constexpr Index kEarlySoundings = 2 * kWindow;  // after each of which the model is fitted
constexpr int kFitsOfASketch = 8;  // by which the filters of a sketch may lag behind the model
// A forecast holds for so many periods, and then fades over so many. Neither is under kLeastFade
// slots.
constexpr double kHeldPeriods = 3, kFadePeriods = 8, kLeastFade = 16;
// Of the strongest link's power: how far any link may be off in the second sounding.
constexpr double kFirstDoubt = 0.01;
constexpr double kFaded = 1e-6;  // counts as zero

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

/// The period that suits a window of two or more soundings, given the one in use, or 0.
std::int64_t period_of(const Window& window, std::int64_t known) noexcept {
  std::int64_t gaps[kWindow] = {};
  const int count = window.count - 1;
  for (int age = 0; age < count; ++age) {
    int at = age;
    const std::int64_t gap = window.slots[age] - window.slots[age + 1];
    for (; at > 0 && gaps[at - 1] > gap; --at) gaps[at] = gaps[at - 1];
    gaps[at] = gap;
  }
  const std::int64_t usual = gaps[(count - 1) / 2];
  if (known == 0 || (gaps[0] == gaps[count - 1] && (usual < known || count == kTaps))) return usual;
  const double ratio = static_cast<double>(usual) / static_cast<double>(known);
  return ratio > kPeriodChange || ratio < 1 / kPeriodChange ? usual : known;
}

}  // namespace

ChannelTracker::ChannelTracker(const Problem& problem, const std::vector<double>& noise)
    : Forecaster(problem),
      store_(problem_),
      groups_(*std::max_element(problem.group.begin(), problem.group.end()) + 1),
      scales_(problem.users * problem.subbands * kWindow * store_.padded_links() +
                  SoundingStore::kSlack,
              Pages::kSmall),
      covariance_(2 * kWindowPairs * store_.padded_links()),
      factor_(store_.padded_links() + SoundingStore::kSlack),
      filter_(store_.filter_size()),
      products_(groups_.size() * SampledSubbands::kMost * problem.tones),
      ramps_(groups_.size()) {
  for (Index b = 0; b < problem.transmitters(); ++b) groups_[problem.group[b]].push_back(b);
  for (Index k = 0; k < problem.users; ++k)
    users_.push_back({DopplerModel(problem.transmitters(), noise.empty() ? -1 : noise[k]),
                      std::vector<Part>(problem.subbands, {problem.subbands, {}}),
                      std::vector<double>(groups_.size())});
}

/// The parts stay, since each has its own place in the ring of planes, which forecasts rely on.
void ChannelTracker::forget(User user) {
  Track& own = users_[number(user)];
  for (Part& part : own.parts) part.window.count = 0;
  own.is_known = own.has_period = false;
}

void ChannelTracker::split_at(Index user, Index subband) noexcept {
  std::vector<Part>& parts = users_[user].parts;
  Index first = 0;
  while (first < subband && parts[first].end <= subband) first = parts[first].end;
  if (first == subband) return;
  parts[subband] = parts[first];
  parts[first].end = subband;
  std::copy_n(scales({user, first, subband}, 0), kWindow * store_.padded_links(),
              scales({user, subband, parts[subband].end}, 0));
}

/// Multiplies each link's taps by its `factor_`.
void ChannelTracker::make_filter(Band band, const float* taps,
                                 std::int32_t* filter) const noexcept {
  const Window& window = users_[band.user].parts[band.first].window;
  const float* by_age[kTaps];
  for (int age = 0; age < kTaps; ++age) by_age[age] = scales(band, window.plane(age));
  store_.make_filter(taps, by_age, factor_.data(), filter);
}

/// Finds the ramps that bring the staged sounding closest to its forecast. A link counts by how
/// well it can be forecast, which is the choice of greatest likelihood.
void ChannelTracker::align(Band band, std::int64_t slot, const SampledSubbands& sampled) noexcept {
  Track& user = users_[band.user];
  const Window& window = user.parts[band.first].window;
  std::fill(ramps_.begin(), ramps_.end(), PhaseRamp{});
  if (window.count == 0) return;
  expected_ = user.model.wiener(window, slot);
  constexpr double kLeastError = 1e-6;  // of a link's power
  // Until the noise is known, a weak link may hold nothing else.
  const double* power = user.model.power();
  const double strongest = *std::max_element(power, power + problem_.transmitters());
  const double noise = user.model.noise() + (user.soundings == 0 ? kFirstDoubt * strongest : 0);
  for (Index b = 0; b < problem_.transmitters(); ++b) {
    const double doubt = expected_.error[b] + noise + kLeastError * user.model.power()[b];
    // Times the root of a power, so that this and the products stay within single precision.
    factor_[b] = doubt > 0 ? static_cast<float>(std::sqrt(strongest) / doubt) : 0;
  }
  make_filter(band, expected_.taps, filter_.data());
  store_.correlate(band.user, window, filter_.data(), sampled.all(), products_.data());
  for (std::size_t g = 0; g < groups_.size(); ++g) {
    PhaseRamp ramp =
        fit_phase_ramp(&products_[g * sampled.count * problem_.tones], sampled, problem_.tones);
    ramp.phase += user.pull[g];
    if (std::isfinite(ramp.phase + ramp.across + ramp.within)) ramps_[g] = ramp;
  }
}

/// Sets `covariance_` to that of the part's window, in the units of the soundings.
void ChannelTracker::measure_window(Band band, const SampledSubbands& sampled) noexcept {
  const Window& window = users_[band.user].parts[band.first].window;
  const Index links = store_.padded_links();
  store_.covariance(band.user, window, sampled.all(), covariance_.data());
  for (int older = 0; older < window.count; ++older)
    for (int newer = 0; newer <= older; ++newer) {
      const float *a = scales(band, window.plane(older)), *b = scales(band, window.plane(newer));
      double* entry = &covariance_[2 * pair_of(older, newer) * links];
      for (Index link = 0; link < links; ++link) {
        const double scale = static_cast<double>(a[link]) * b[link];
        entry[link] *= scale;
        entry[links + link] *= scale;
      }
    }
}

/// By how much the newest of a full window missed the forecast that `align` made of it:
/// u^H S u, where u holds -1 for the newest sounding and the conjugates of the taps for the others.
double ChannelTracker::missed_power() const noexcept {
  const Index links = store_.padded_links();
  double missed = 0;
  for (Index b = 0; b < problem_.transmitters(); ++b) {
    Complex weights[kWindow] = {-1};
    for (int age = 1; age < kWindow; ++age)
      weights[age] = {expected_.taps[(2 * age - 2) * links + b],
                      expected_.taps[(2 * age - 1) * links + b]};
    for (int older = 0; older < kWindow; ++older) {
      const double* row = &covariance_[2 * pair_of(older, 0) * links + b];
      Complex sum;
      for (int newer = 0; newer < older; ++newer, row += 2 * links)
        sum += times({row[0], row[links]}, std::conj(weights[newer]));
      missed += 2 * times(weights[older], sum).real() + squared(weights[older]) * row[0];
    }
  }
  return missed;
}

bool ChannelTracker::is_surprising(const Track& user) const noexcept {
  const Index links = problem_.transmitters();
  const double sounded = std::accumulate(&covariance_[0], &covariance_[links], 0.0);
  const double expected = std::accumulate(expected_.error, expected_.error + links,
                                          user.model.noise() * static_cast<double>(links));
  const double missed = missed_power();
  return missed > kSurpriseShare * sounded && missed > kSurpriseFactor * expected;
}

/// Keeps only the newest sounding of each part, and takes the links' power from `covariance_`.
void ChannelTracker::start_afresh(Track& user) noexcept {
  for (Part& part : user.parts) part.window.count = std::min(part.window.count, 1);
  std::fill(user.pull.begin(), user.pull.end(), 0.0);
  user.model.start(covariance_.data(), user.has_period ? user.model.period() : kFirstPeriod);
  user.is_known = true;
  user.has_period = false;
  user.soundings = 0;
}

/// Returns whether the model has a new covariance to learn from.
bool ChannelTracker::add_to_part(Band band, std::int64_t slot) noexcept {
  Track& user = users_[band.user];
  Window& window = user.parts[band.first].window;
  const bool returns = window.count > 0 && user.has_period &&
                       (slot - window.slots[0]) / kLongestGap >= user.model.period();
  if (returns) window.count = 0;
  const SampledSubbands sampled(band, problem_.tones * problem_.rx, user.soundings);
  align(band, slot, sampled);
  window.push(slot);
  store_.keep(band, window.newest_plane, ramps_);
  std::ranges::copy(store_.staged_scale(), scales(band, window.newest_plane));
  measure_window(band, sampled);

  if (!user.is_known || returns || (window.count == kWindow && is_surprising(user))) {
    // If the sampled subbands are silent, there is nothing to start from.
    if (*std::max_element(covariance_.begin(), covariance_.end()) > 0)
      start_afresh(user);
    else
      forget(User{band.user});
    return false;
  }
  if (window.count == 1) return false;
  const std::int64_t period = period_of(window, user.has_period ? user.model.period() : 0);
  if (period != user.model.period()) {
    user.model.start(covariance_.data(), period);
    user.soundings = 0;
  }
  user.has_period = true;
  const Index coefficients = sampled.count * problem_.tones * problem_.rx * problem_.antennas();
  user.model.add_covariance(
      window, covariance_.data(),
      static_cast<double>(coefficients) / static_cast<double>(problem_.transmitters()));
  return true;
}

void ChannelTracker::learn(Index k) noexcept {
  Track& user = users_[k];
  const bool early = user.soundings++ < kEarlySoundings;
  // Users take turns, so that no slot has to fit them all.
  if (!early && (user.soundings + k / 2) % kFitEvery != 0) return;
  const bool aliased = user.model.fit(kStepsOfAFit);
  for (std::size_t g = 0; g < groups_.size(); ++g)
    user.pull[g] = aliased ? aliases_.resolve(user.model, groups_[g]) : 0;
}

bool ChannelTracker::observe_column(const Sounding& sounding, Index column) noexcept {
  const FlushDenormals flush;
  const Index k = number(sounding.users[column]);
  Track& user = users_[k];
  const auto is_news = [&](const Part& part) {
    return part.window.count == 0 || part.window.slots[0] < sounding.slot;
  };
  bool any_news = false;
  for (Index f = 0; f < sounding.end; f = user.parts[f].end)
    any_news |= user.parts[f].end > sounding.first && is_news(user.parts[f]);
  if (!any_news ||
      !store_.stage(sounding.h, std::ssize(sounding.users), column, sounding.first, sounding.end))
    return false;
  user.latest_slot = user.is_known ? std::max(user.latest_slot, sounding.slot) : sounding.slot;
  split_at(k, sounding.first);
  split_at(k, sounding.end);
  bool has_covariance = false;
  for (Index f = sounding.first; f < sounding.end; f = user.parts[f].end)
    if (is_news(user.parts[f]))
      has_covariance = add_to_part({k, f, user.parts[f].end}, sounding.slot);
  if (has_covariance) learn(k);
  return true;
}

Index ChannelTracker::observe(const Sounding& sounding) {
  Index used = 0;
  for (Index column = 0; column < std::ssize(sounding.users); ++column)
    used += observe_column(sounding, column);
  return used;
}

std::optional<double> ChannelTracker::age(User user, std::int64_t slot) const noexcept {
  const Track& own = users_[number(user)];
  if (!own.is_known) return std::nullopt;
  return std::abs(static_cast<double>(slot - own.latest_slot)) /
         static_cast<double>(own.model.period());
}

std::unique_ptr<Forecast> ChannelTracker::make_forecast(Index columns,
                                                        std::span<const Index> sketched) {
  return std::make_unique<FilterForecast>(*this, problem_, store_, columns, sketched);
}

/// A user's numbers lie far apart, and a slot's beams have pushed them out of the cache.
void ChannelTracker::fetch_user(std::int64_t slot, Index k) const noexcept {
  const Track& user = users_[k];
  user.model.fetch_wiener(user.parts[0].window, slot);
  fetch({scales({k, 0, 0}, 0), kWindow * store_.padded_links() * Index{sizeof(float)}});
}

void ChannelTracker::forecast_user(std::int64_t slot, Index k, double gain, Index column,
                                   FilterForecast& out) noexcept {
  const Index transmitters = problem_.transmitters();
  Track& user = users_[k];
  double* const error = &out.error[column * transmitters];
  double heard = 0;  // subbands
  for (Index f = 0; f < problem_.subbands; f = user.parts[f].end) {
    const Window& window = user.parts[f].window;
    const Band band{k, f, user.parts[f].end};
    std::int32_t* const filter = out.set_band(column, band, window.newest_plane);
    if (window.count == 0) {
      std::fill_n(filter, store_.filter_size(), 0);
      continue;
    }
    const bool is_settled = user.soundings > kEarlySoundings;
    const Wiener wiener =
        user.model.wiener(window, slot, out.is_sketch() && is_settled ? kFitsOfASketch : 0);
    const double left = fading(slot - window.slots[0], user.model.period());
    std::fill(factor_.begin(), factor_.end(), static_cast<float>(left * gain));
    make_filter(band, wiener.taps, filter);
    const auto width = static_cast<double>(band.end - band.first);
    heard += width;
    for (Index b = 0; b < transmitters; ++b)
      error[b] +=
          width * (user.model.power()[b] * (1 - left * left) + wiener.error[b] * left * left);
  }
  for (Index b = 0; b < transmitters && heard > 0; ++b) error[b] *= gain * gain / heard;
}

void FilterForecast::renew(std::int64_t slot, std::span<const User> users,
                           std::optional<UserValues> gains) {
  const FlushDenormals flush;
  std::ranges::fill(error, 0.0);
  set_users(users);
  for (const User k : users)
    if (k != kNobody) tracker_.fetch_user(slot, number(k));
  for (Index column = 0; column < std::ssize(users); ++column) {
    if (const User k = users[column]; k != kNobody)
      tracker_.forecast_user(slot, number(k), gains ? (*gains)[k] : 1, column, *this);
    else
      std::fill_n(set_band(column, {0, 0, tracker_.problem().subbands}, 0), store_.filter_size(),
                  0);
  }
}

}  // namespace cobeam
