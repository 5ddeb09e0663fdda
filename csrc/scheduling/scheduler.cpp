#include "scheduling/scheduler.hpp"

#include "runtime/denormals.hpp"

namespace cobeam {
namespace {

// A seated user whose SINR is this far below the lowest scheme's need is left out of the grant.
constexpr double kHopelessDb = 6;
// No priority counts for less than this share of the largest, so that no weight is 0 or infinite.
constexpr double kLeastPriority = 1e-30;

}  // namespace

Scheduler::Scheduler(ChannelTracker& tracker, const Seating& seating, const LinkSettings& settings,
                     double window)
    : tracker_(tracker),
      network_(tracker.problem()),
      layers_(settings.layers),
      links_(network_.users, settings),
      shares_(network_.users, layers_, window),
      seats_(seating),
      chooser_(tracker, links_, seating, layers_),
      price_guide_(network_.transmitters()),
      forecast_(tracker.make_forecast(seats())),
      weights_(network_.users),
      layer_rates_(network_.users),
      seat_weights_(seats()),
      newcomer_sinr_(seats()),
      spent_(seats()),
      seat_gains_(seats() * network_.transmitters()) {
  const std::vector<Index> per_class = seating.seats_per_class();
  for (const Index seat_class : seating.class_of_user)
    is_servable_.push_back(per_class[seat_class] > 0);
  grant_.sent.reserve(layers_);
  granted_seats_.reserve(layers_);
}

void Scheduler::forget(Index user) noexcept {
  tracker_.forget(user);
  links_.forget(user);
  shares_.forget(user);
  seats_.vacate(user);
  chooser_.forget(user);
}

void Scheduler::weigh_users(const SlotRequest& request) noexcept {
  const double* const given = request.priorities;
  const double largest = given ? *std::max_element(given, given + network_.users) : 1;
  for (Index k = 0; k < network_.users; ++k) {
    const bool waits = is_servable_[k] && tracker_.knows(k) && (!given || given[k] > 0) &&
                       (!request.queues || request.queues[k] > 0);
    weights_[k] = !waits ? 0 : given ? std::max(given[k] / largest, kLeastPriority) : 1;
  }
  shares_.admit([&](Index k) { return weights_[k] > 0; });
  for (Index k = 0; k < network_.users; ++k)
    if (weights_[k] > 0) weights_[k] = shares_.weight(k, weights_[k]);
}

/// Whether there is nothing to choose: the seats are held, and no layer is free for anybody else.
bool Scheduler::keeps_everybody() const noexcept {
  if (!seats_.are_held()) return false;
  Index seated = 0, others = 0;
  for (Index k = 0; k < network_.users; ++k) {
    if (seats_.has_seat(k) && weights_[k] == 0) return false;
    (seats_.has_seat(k) ? seated : others) += weights_[k] > 0;
  }
  return seated == layers_ || others == 0;
}

void Scheduler::weigh_seats() noexcept {
  for (Index seat = 0; seat < seats(); ++seat) {
    const Index k = seats_.users()[seat];
    seat_weights_[seat] = k == kNobody ? 0 : weights_[k];
  }
}

Handover Scheduler::hand_over() noexcept {
  const Index transmitters = network_.transmitters();
  for (Index seat = 0; seat < seats(); ++seat) {
    const Index k = seats_.users()[seat];
    newcomer_sinr_[seat] = spent_[seat] = 0;
    if (k == kNobody) continue;
    const double sinr = chooser_.expected_sinr(k);
    if (seats_.renewed(seat) == 0) newcomer_sinr_[seat] = sinr;
    // At a stationary point a user spends its weight times this share.
    spent_[seat] = weights_[k] * sinr / (1 + sinr);
    for (Index b = 0; b < transmitters; ++b)
      seat_gains_[seat * transmitters + b] = network_.serves(b, k) * network_.budget[b] *
                                             static_cast<double>(network_.antennas(b)) *
                                             chooser_.link_power(k)[b];
  }
  return {newcomer_sinr_, price_guide_.move(seat_gains_, spent_)};
}

void Scheduler::make_grant(const Driver& driver, const SlotRequest& request, bool chose) noexcept {
  for (Index seat = 0; seat < seats(); ++seat) {
    const Index k = seats_.users()[seat];
    if (k == kNobody) continue;
    // A seat that brings nothing is counted too, or its user would take one in every slot.
    layer_rates_[k] = links_.table().front().efficiency();
    if (driver.left_out()[seat]) continue;
    const double sinr_db = shannon_sinr_db(driver.answer().rates[seat] * seats_.renewed(seat));
    if (chose && seats_.renewed(seat) == 1 && !std::isnan(sinr_db)) chooser_.note_sinr(k, sinr_db);
    if (!(sinr_db > links_.need_db(0) - kHopelessDb)) continue;
    const double queue = request.queues ? request.queues[k] : kInfinity;
    grant_.sent.push_back(links_.choose(k, sinr_db, age_step(tracker_.age(k, request.slot)), queue,
                                        request.data_elements));
    granted_seats_.push_back(seat);
    layer_rates_[k] = chooser_.worth(links_.corrected_db(grant_.sent.back()));
  }
}

void Scheduler::count_shares() noexcept {
  for (Index k = 0; k < network_.users; ++k) {
    const double rate = std::exchange(layer_rates_[k], 0);
    if (weights_[k] > 0 && chooser_.is_covered(k))
      shares_.count(k, rate);
    else
      shares_.count_idle(k);
  }
}

void Scheduler::drop_empty_seats(std::complex<float>* precoder) const noexcept {
  if (std::ssize(granted_seats_) == seats()) return;
  const std::complex<float>* row = precoder;
  for (Index left = network_.subbands * network_.antennas(); left > 0; --left, row += seats())
    for (const Index seat : granted_seats_) *precoder++ = row[seat];
}

const Grant& Scheduler::step(Driver& driver, const SlotRequest& request,
                             std::complex<float>* out) noexcept {
  const FlushDenormals flush;
  grant_.sent.clear();
  granted_seats_.clear();
  weigh_users(request);
  const bool chooses = !keeps_everybody();
  if (chooses)
    seats_.assign(chooser_.choose(request.slot, weights_, seats_.are_held() ? &seats_ : nullptr));
  weigh_seats();
  grant_.chosen_at = driver.clock.now();
  grant_.report = {grant_.chosen_at > request.due ? COBEAM_LATE : COBEAM_CONVERGED, 0,
                   grant_.chosen_at, 0, 0};
  if (std::ranges::max(seat_weights_) > 0) {
    chooser_.forecast(request.slot, seats_.users(), *forecast_);
    const Handover handover = hand_over();
    grant_.report = driver.step({.h = nullptr,
                                 .out = out,
                                 .h_is_double = false,
                                 .out_is_double = false,
                                 .weights = seat_weights_.data(),
                                 .due = request.due,
                                 .profile = nullptr,
                                 .wants_rates = false,
                                 .source = static_cast<const ChannelSource*>(forecast_.get()),
                                 .error = forecast_->error.data(),
                                 .handover = &handover});
  }
  seats_.note_renewal(1 - static_cast<double>(grant_.report.stale_subbands) /
                              static_cast<double>(network_.subbands));
  make_grant(driver, request, chooses);
  drop_empty_seats(out);
  count_shares();
  links_.note(request.slot, grant_.sent);
  return grant_;
}

}  // namespace cobeam
