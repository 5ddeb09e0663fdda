#include "engine/slot_engine.hpp"

#include <numeric>

#include "kernels/decibels.hpp"

namespace cobeam {
namespace {

// What follows the precoder gets at most this share of the time left, so it cannot starve the
// beams.
constexpr double kMostKeptFree = 0.5;

/// The entries of so many subbands, if the engine has to form a forecast for the precoder.
Index formed_entries(const Stages& stages, Index subbands, Index tones) noexcept {
  if (!stages.forecaster || stages.precoder->reads_sources()) return 0;
  return subbands * tones * stages.precoder->problem().tone_entries();
}

}  // namespace

SlotEngine::SlotEngine(Stages stages, Margin margin, Clock its_clock)
    : clock(its_clock),
      stages_(stages),
      problem_(stages.precoder->problem()),
      margin_(margin),
      forecast_(stages.forecaster ? stages.forecaster->make_forecast(problem_.users) : nullptr),
      formed_(formed_entries(stages, problem_.subbands, problem_.tones), Pages::kHugeWhereFull),
      subband_(forecast_ ? formed_entries(stages, 1, stages.forecaster->problem().tones) : 0,
               Pages::kSmall) {
  links_.reserve(problem_.users);
  columns_.reserve(problem_.users);
}

std::array<Stage*, 5> SlotEngine::each_stage() const noexcept {
  return {stages_.forecaster, stages_.selection, stages_.precoder, stages_.links, stages_.encoder};
}

void SlotEngine::forget(User user) {
  for (Stage* stage : each_stage())
    if (stage) stage->forget(user);
}

void SlotEngine::restart() {
  if (stages_.forecaster)
    for (const User user : stages_.forecaster->everybody()) forget(user);
  for (Stage* stage : each_stage())
    if (stage) stage->restart();
}

/// The time since the last lap, or since the slot began.
Nanoseconds SlotEngine::lap() {
  const Nanoseconds before = std::exchange(lapped_, clock.now());
  return lapped_ - before;
}

/// A precoder of one tone gets the middle one of each subband.
KnownChannel SlotEngine::forecast_channel() noexcept {
  if (stages_.precoder->reads_sources())
    return {{}, forecast_.get(), forecast_->error.data(), forecast_->phase_error_or_null()};
  const Index tones = stages_.forecaster->problem().tones, entries = problem_.tone_entries();
  const AntennaRun all{0, problem_.antennas()};
  if (tones == problem_.tones) forecast_->read(0, problem_.subbands, all, formed_.data(), {});
  for (Index f = 0; f < problem_.subbands && tones != problem_.tones; ++f) {
    forecast_->read(f, 1, all, subband_.data(), {});
    std::copy_n(&subband_[tones / 2 * entries], entries, &formed_[f * entries]);
  }
  return {{formed_.data(), false}, nullptr, forecast_->error.data()};
}

void SlotEngine::precode(const SlotRequest& request, KnownChannel channel, const double* weights,
                         std::optional<Handover> handover) {
  if (!request.channel) result_.times.forecast = lap();
  Deadline first{clock, due_}, later = first;
  Nanoseconds beams_due = due_;
  if (due_ != kNever) {
    const double wanted = wrapping_up_.cautious() + (request.payload ? encoding_.cautious() : 0);
    const double most = kMostKeptFree * static_cast<double>(due_ - lapped_);
    beams_due -= static_cast<Nanoseconds>(std::clamp(most, 0.0, wanted));
    first.limit = beams_due - static_cast<Nanoseconds>(margin_.for_first_iteration());
    later.limit = beams_due - static_cast<Nanoseconds>(margin_.value());
  }
  const PrecodingReport& report = result_.precoding =
      stages_.precoder->step({channel, weights, request.out, first, later, request.wants_rates,
                              handover, request.profile});
  result_.status = report.status;
  result_.times.precoding = lap();
  precoded_ = lapped_;
  if (due_ == kNever || report.status == Status::kFallback) return;
  if (report.status == Status::kCutShort || lapped_ > beams_due)
    margin_.record(static_cast<double>(lapped_ - beams_due));
  margin_.record_stale_share(static_cast<double>(report.stale_subbands) /
                             static_cast<double>(problem_.subbands));
}

void SlotEngine::schedule(const SlotRequest& request) {
  const Demand& demand = request.demand;
  const Assignment& chosen = stages_.selection->choose(demand);
  result_.times.choosing = lap();
  if (std::ranges::max(chosen.weights) > 0) {
    const Handover handover = stages_.selection->hand_over(demand.slot, *forecast_);
    precode(request, forecast_channel(), chosen.weights.data(), handover);
  }
  const PrecodingReport& report = result_.precoding;
  const double renewed =
      1 - static_cast<double>(report.stale_subbands) / static_cast<double>(problem_.subbands);
  links_.clear();
  for (const Layer layer : chosen.users.indices()) {
    const User user = chosen.users[layer];
    if (user == kNobody || report.left_out[number(layer)]) continue;
    const double covered = std::min(chosen.covered[layer] + renewed, 1.0);
    links_.push_back({user, layer, shannon_sinr_db(report.rates[number(layer)] * covered),
                      *stages_.forecaster->age(user, demand.slot), demand.queue(user)});
  }
  result_.blocks = stages_.links->grant(demand.slot, links_, demand.data_elements);
  stages_.selection->learn(renewed, links_, result_.blocks);
  columns_.clear();
  for (const Block& block : result_.blocks) columns_.push_back(number(block.layer));
  keep_columns(request.out);
  result_.times.adaptation = lap();
}

/// Closes the gaps that the other users leave in the precoder.
void SlotEngine::keep_columns(Precoder precoder) noexcept {
  result_.users = std::ssize(columns_);
  if (result_.users == problem_.users) return;
  precoder.reals([&](auto* to) {
    const Index each = 2 * problem_.streams;  // reals of a user
    const auto* from = to;
    for (Index left = problem_.subbands * problem_.antennas(); left > 0; --left) {
      for (const Index column : columns_)
        for (Index i = 0; i < each; i += 2, to += 2)
          std::memmove(to, from + column * each + i, 2 * sizeof *to);
      from += problem_.users * each;
    }
  });
}

void SlotEngine::encode(const SlotRequest& request) {
  result_.payload = request.payload;
  stages_.encoder->encode(request.out.read_only(), result_.users,
                          static_cast<std::uint64_t>(request.demand.slot), *result_.payload);
  result_.times.encoding = lap();
  encoding_.record(static_cast<double>(result_.times.encoding));
}

const SlotResult& SlotEngine::run(const SlotRequest& request) {
  result_ = {};
  due_ = request.due;
  lapped_ = request.began;
  precoded_.reset();
  if (request.calibration) stages_.forecaster->calibrate(*request.calibration);
  for (const Sounding& sounding : request.soundings) stages_.forecaster->observe(sounding);
  for (const auto& [slot, feedback] : request.acknowledgements)
    stages_.links->acknowledge(slot, feedback);
  if (!request.soundings.empty() || !request.acknowledgements.empty() || request.calibration)
    result_.times.observe = lap();
  if (request.is_uplink || lapped_ >= request.expires) {
    result_.status = request.is_uplink ? Status::kUplink : Status::kSkipped;
    return result_;
  }

  if (stages_.selection) {
    schedule(request);
  } else {
    const Demand& demand = request.demand;
    if (!request.channel) forecast_->renew(demand.slot, stages_.forecaster->everybody(), {});
    precode(request, request.channel ? *request.channel : forecast_channel(),
            demand.weights ? demand.weights->data() : nullptr, {});
    result_.users = problem_.users;
  }
  if (request.first_users) {
    columns_.resize(*request.first_users);
    std::iota(columns_.begin(), columns_.end(), 0);
    keep_columns(request.out);
  }
  if (request.payload) encode(request);
  return result_;
}

const SlotResult& SlotEngine::close() {
  result_.finished = clock.now();
  if (precoded_)
    wrapping_up_.record(
        static_cast<double>(result_.finished - *precoded_ - result_.times.encoding));
  const bool has_served =
      result_.status == Status::kConverged || result_.status == Status::kCutShort;
  if (has_served && result_.finished > due_) result_.status = Status::kLate;
  return result_;
}

}  // namespace cobeam
