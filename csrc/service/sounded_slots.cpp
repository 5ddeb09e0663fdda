#include "service/sounded_slots.hpp"

#include "service/sessions.hpp"

namespace cobeam {
namespace {

// Of a resource block: the elements that a request means by 0, and the most that it can have.
constexpr Index kUsualElements = 144, kElementsOfABlock = 168;

}  // namespace

SoundedSlots::SoundedSlots(ChannelTracker& tracker, Driver& driver, Scheduler* scheduler)
    : tracker_(tracker),
      driver_(driver),
      scheduler_(scheduler),
      forecast_(scheduler ? nullptr : tracker.make_forecast(tracker.problem().users)),
      aligned_(tracker.problem().subbands * tracker.problem().channel_entries() /
                   tracker.problem().users,
               Pages::kSmall),
      weights_(tracker.problem().users),
      queues_(weights_.size()),
      feedback_(weights_.size()) {}

void SoundedSlots::forget(Index user) noexcept {
  scheduler_ ? scheduler_->forget(user) : tracker_.forget(user);
}

/// Another radio has other users, and after the slots have started anew no sounding would count as
/// news. Either way, everybody is forgotten.
void SoundedSlots::follow(const wire::Header& header) noexcept {
  const bool is_request = header.kind == wire::kRequest;
  std::uint64_t& latest = is_request ? requested_ : sounded_;
  if (std::exchange(session_, header.session) != header.session ||
      falls_by_over(is_request ? kReorderedSlots : kRestartSlots, latest, header.slot)) {
    for (Index user = 0; user < tracker_.problem().users; ++user) forget(user);
    sounded_ = requested_ = 0;
  }
  latest = std::max(latest, header.slot);
}

void SoundedSlots::observe(const Admitted& message, ServiceCounts& counts) noexcept {
  follow(message.header);
  const Index user = message.sounding.user, first = message.sounding.first_subband;
  if (message.sounding.is_new) forget(user);
  if (message.header.subbands == 0) return;
  const wire::Bytes values = message.bytes.subspan(2 * wire::kUnit);
  const void* h = values.data();
  if (reinterpret_cast<std::uintptr_t>(h) % alignof(float) != 0)
    h = std::memcpy(static_cast<void*>(aligned_.data()), h, values.size());
  const Sounding sounding{static_cast<std::int64_t>(message.header.slot),
                          {h, false},
                          {&user, 1},
                          first,
                          first + message.header.subbands};
  (tracker_.observe(sounding, 0) ? counts.soundings : counts.stale[ServiceCounts::kSounding]).add();
}

void SoundedSlots::acknowledge(const Admitted& message, ServiceCounts& counts) noexcept {
  const std::span feedback(feedback_.data(), message.header.users);
  for (Index i = 0; i < std::ssize(feedback); ++i) {
    const unsigned char outcome = message.bytes[wire::kUnit + i];
    feedback[i] = outcome == 1   ? Feedback::kDecoded
                  : outcome == 0 ? Feedback::kLost
                                 : Feedback::kMissing;
  }
  LinkAdapter& links = scheduler_->links();
  const auto slot = static_cast<std::int64_t>(message.header.slot);
  const LinkAdapter::Receipt receipt = message.header.session == session_
                                           ? links.acknowledge(slot, feedback)
                                           : LinkAdapter::Receipt::kUnknownSlot;
  if (receipt == LinkAdapter::Receipt::kUnknownSlot)
    counts.reject(ServiceCounts::kSlot, "slot %td has no grant to acknowledge",
                  static_cast<Index>(slot));
  else if (receipt == LinkAdapter::Receipt::kWrongCount)
    counts.reject(ServiceCounts::kShape, "it acknowledges %zu users of a grant to %td",
                  feedback.size(), links.granted_users(slot));
  else
    counts.acknowledgements.add();
}

bool SoundedSlots::take(const Admitted& request, ServiceCounts& counts) noexcept {
  const Index users = std::ssize(weights_), first = 2 * wire::kUnit;
  const Index elements = wire::read<std::uint16_t>(request.bytes, wire::kUnit);
  if (elements > kElementsOfABlock)
    return counts.reject(ServiceCounts::kShape, "a resource block has no %td elements", elements);
  data_elements_ = elements > 0 ? elements : kUsualElements;
  for (Index k = 0; k < users; ++k) {
    const double weight = wire::read<float>(request.bytes, first + 4 * k);
    queues_[k] = wire::read<float>(request.bytes, first + wire::floats_bytes(users) + 4 * k);
    if (!(weight >= 0 && weight < kInfinity && queues_[k] >= 0))
      return counts.reject(ServiceCounts::kNonFinite,
                           "its weights must be finite, and neither they nor its queues negative");
    weights_[k] = queues_[k] > 0 ? weight : 0;
  }
  follow(request.header);
  Index known = 0, waiting = 0;
  for (Index k = 0; k < users; ++k) {
    known += tracker_.knows(k);
    waiting += weights_[k] > 0;
  }
  counts.users.set(waiting);
  counts.unsounded.add(known == 0 && waiting > 0);
  return true;
}

cobeam_report SoundedSlots::step(std::int64_t slot, Nanoseconds due, std::complex<float>* out,
                                 std::vector<wire::GrantEntry>& entries) noexcept {
  if (!scheduler_) {
    tracker_.forecast(slot, *forecast_);
    cobeam_request request{};
    request.out = out;
    request.weights = weights_.data();
    request.due = due;
    request.source = static_cast<const ChannelSource*>(forecast_.get());
    request.error = forecast_->error.data();
    return driver_.step(request);
  }
  const Grant& grant =
      scheduler_->step(driver_, {slot, weights_.data(), queues_.data(), data_elements_, due}, out);
  const LinkAdapter& links = scheduler_->links();
  for (const Transmission& sent : grant.sent)
    entries.push_back({static_cast<std::uint16_t>(sent.user), static_cast<std::uint16_t>(sent.mcs),
                       static_cast<std::uint32_t>(sent.block_bits),
                       static_cast<float>(links.table()[sent.mcs].efficiency()),
                       static_cast<float>(links.corrected_db(sent))});
  return grant.report;
}

}  // namespace cobeam
