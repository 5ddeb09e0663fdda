#include "scheduling/user_chooser.hpp"

namespace cobeam {
namespace {

constexpr Index kPlacesPerLayer = 3, kLeastPlaces = 16;  // on the shortlist
// One place in so many goes to those who have not been listed for longest, whatever their urgency.
constexpr Index kRevisitEvery = 8;
// Candidates are judged on two subbands, which move on by a stride from slot to slot. A long
// shortlist has one: with 48 places a second adds 1% to the throughput, and 5% to the slot's time.
constexpr Index kSampleStride = 7, kLongShortlist = 32;
// A rate counts up to this far beyond the top scheme's, since the model is only a guess at it.
constexpr double kRateBeyondTop = 2;
// No candidate counts for less than this share of the one with the largest weight.
constexpr double kLeastWeight = 1e-6;
// How far each estimate moves towards its latest sample.
constexpr double kRatePace = 0.3, kBiasPace = 0.1, kLinkPace = 0.1;
constexpr double kLeastSinr = 1e-6, kMostBiasDb = 60;
// If T tones deviate from their mean by the share d of a link's power, what lies between them is
// missed by about this times d^T of it. For two tones and two equal paths the factor is 0.38, but
// beams that avoid the tones avoid part of that too.
constexpr double kBetweenTones = 0.2;

}  // namespace

UserChooser::UserChooser(Forecaster& forecaster, const LinkAdapter& links,
                         const ServingClasses& classes)
    : forecaster_(forecaster),
      links_(links),
      network_(forecaster.problem()),
      class_of_user_(classes.of_user),
      top_rate_(links.table().back().efficiency() + kRateBeyondTop),
      users_(network_.users),
      link_power_(network_.users * network_.transmitters()),
      tone_error_(link_power_.size()),
      order_(network_.users),
      shortlist_(
          std::min(network_.users, std::max(kLeastPlaces, kPlacesPerLayer * links.layers()))),
      candidates_(shortlist_.size()),
      samples_(network_.subbands == 1 || std::ssize(shortlist_) >= kLongShortlist ? 1 : 2),
      power_(shortlist_.size() * network_.transmitters()),
      deviation_(power_.size()),
      forecast_(forecaster.make_forecast(std::ssize(shortlist_))) {
  chosen_.reserve(links.layers());
  for (const double noise : network_.noise) gains_.push_back(std::sqrt(classes.noise / noise));
  Problem listed = network_;
  listed.users = std::ssize(shortlist_);
  listed.noise.assign(listed.users, classes.noise);
  selector_ = make_user_selector(listed, {.layers = links.layers(),
                                          .samples = std::ssize(samples_),
                                          .class_layers = classes.layers_per_class(),
                                          .least_rate = links.table().front().efficiency(),
                                          .top_rate = top_rate_,
                                          .least_sinr = from_db(links.need_db(0))});
}

void UserChooser::forget(User user) noexcept {
  users_[user] = {};
  for (auto* values : {&link_power_, &tone_error_})
    std::fill_n(&(*values)[number(user) * network_.transmitters()], network_.transmitters(), 0.0);
}

void UserChooser::forecast(std::int64_t slot, std::span<const User> users, Forecast& out) {
  out.renew(slot, users, UserValues(gains_));
  const Index transmitters = network_.transmitters();
  for (Index i = 0; i < std::ssize(users); ++i)
    for (Index b = 0; b < transmitters && users[i] != kNobody; ++b)
      out.error[i * transmitters + b] += tone_error_[number(users[i]) * transmitters + b];
}

/// A user's urgency is its weight times the rate that it usually has with a forecast of this age.
void UserChooser::draw_up_shortlist(std::int64_t slot, const PerUser<double>& weights,
                                    const LayerTable* held) noexcept {
  Index waiting = 0;
  for (const User k : users_.indices()) {
    if (weights[k] == 0) continue;
    Record& user = users_[k];
    user.age = age_step(*forecaster_.age(k, slot));
    const double rate = user.usual_rate() == kUnknown ? top_rate_ : user.usual_rate();
    order_[waiting++] = {held && held->has_layer(k) ? -kInfinity : -weights[k] * rate, k};
  }
  const Index places = std::min(waiting, std::ssize(shortlist_));
  const auto first = order_.begin(), last = first + waiting;
  const auto rest = first + (places < waiting ? places - places / kRevisitEvery : places);
  std::nth_element(first, rest, last);
  std::sort(first, rest);
  for (auto& [rank, k] : std::span(rest, last)) rank = static_cast<double>(users_[k].last_listed);
  std::partial_sort(rest, first + places, last);
  for (Index place = 0; place < std::ssize(shortlist_); ++place)
    shortlist_[place] = place < places ? order_[place].second : kNobody;
}

void UserChooser::describe_candidates(const PerUser<double>& weights,
                                      const LayerTable* held) noexcept {
  double largest = 0;
  for (const User k : shortlist_) largest = std::max(largest, k == kNobody ? 0 : weights[k]);
  for (Index place = 0; place < std::ssize(shortlist_); ++place) {
    const User k = shortlist_[place];
    candidates_[place] = {};
    if (k == kNobody) continue;
    candidates_[place] = {
        .weight = std::max(weights[k] / largest, kLeastWeight),
        .trust = from_db(users_[k].model_bias_db + links_.offset_db(k, users_[k].age) - kGapDb),
        .serving_class = class_of_user_[k],
        .stays = held && held->has_layer(k)};
  }
}

void UserChooser::remember(Index place) noexcept {
  const User k = shortlist_[place];
  const Index transmitters = network_.transmitters();
  const Candidate& found = candidates_[place];
  Record& user = users_[k];
  float& rate = user.rate_at_age[user.age];
  const double latest = found.usual_rate > kLeastSinr ? found.usual_rate : kLeastSinr;
  rate = found.is_covered ? static_cast<float>(std::lerp(rate, latest, rate > 0 ? kRatePace : 1))
                          : kUncovered;
  if (found.is_picked) user.model_sinr = found.sinr > kLeastSinr ? found.sinr : kLeastSinr;

  const double pace = std::exchange(user.last_listed, shortlists_) > 0 ? kLinkPace : 1;
  for (Index b = 0; b < transmitters; ++b) {
    const double power = power_[place * transmitters + b];
    if (!(power > 0 && power < kInfinity)) continue;
    link_power_[number(k) * transmitters + b] +=
        pace * (power - link_power_[number(k) * transmitters + b]);
    const double share = deviation_[place * transmitters + b] / power;
    double between = kBetweenTones * power;
    for (Index t = 0; t < network_.tones; ++t) between *= share;
    tone_error_[number(k) * transmitters + b] +=
        pace * (between - tone_error_[number(k) * transmitters + b]);
  }
}

std::span<const User> UserChooser::choose(std::int64_t slot, const PerUser<double>& weights,
                                          const LayerTable* held) {
  chosen_.clear();
  draw_up_shortlist(slot, weights, held);
  if (shortlist_.front() == kNobody) return chosen_;
  ++shortlists_;
  describe_candidates(weights, held);
  const Index samples = std::ssize(samples_), subbands = network_.subbands;
  // One more in each round of the band, in case the stride divides it.
  const Index count = std::abs(slot) % (subbands * subbands);
  const Index travelled = count * kSampleStride + count / subbands;
  for (Index s = 0; s < samples; ++s) samples_[s] = (travelled + s * subbands / samples) % subbands;
  forecast(slot, shortlist_, *forecast_);
  selector_->select({candidates_, *forecast_, forecast_->error.data(), samples_}, power_.data(),
                    deviation_.data());
  forecast_->release();
  for (Index place = 0; place < std::ssize(shortlist_) && shortlist_[place] != kNobody; ++place) {
    remember(place);
    if (candidates_[place].is_picked) chosen_.push_back(shortlist_[place]);
  }
  return chosen_;
}

double UserChooser::expected_sinr(User user) const noexcept {
  return users_[user].model_sinr * from_db(users_[user].model_bias_db);
}

void UserChooser::note_sinr(User user, double sinr_db) noexcept {
  Record& own = users_[user];
  const double bias = std::clamp(sinr_db - to_db(own.model_sinr), -kMostBiasDb, kMostBiasDb);
  own.model_bias_db += kBiasPace * (bias - own.model_bias_db);
}

}  // namespace cobeam
