#include "service/sounded_slots.hpp"

#include "service/sessions.hpp"

namespace cobeam {
namespace {

// Of a resource block: the elements that a request means by 0, and the most that it can have.
constexpr Index kUsualElements = 144, kElementsOfABlock = 168;

}  // namespace

SoundedSlots::SoundedSlots(SlotEngine& engine)
    : engine_(engine),
      forecaster_(*engine.stages().forecaster),
      aligned_(forecaster_.problem().subbands * forecaster_.problem().channel_entries() /
                   forecaster_.problem().users,
               Pages::kSmall),
      weights_(forecaster_.problem().users),
      queues_(weights_.size()),
      feedback_(weights_.size()) {}

/// Another radio has other users, and after the slots have started anew no sounding would count as
/// news. Either way, the engine starts afresh.
void SoundedSlots::follow(const wire::Header& header) {
  const bool is_request = header.kind == wire::kRequest;
  std::uint64_t any = 0;  // a calibration may be of any age
  std::uint64_t& latest = is_request ? requested_ : header.kind == wire::kSounding ? sounded_ : any;
  if (std::exchange(session_, header.session) != header.session ||
      falls_by_over(is_request ? kReorderedSlots : kRestartSlots, latest, header.slot)) {
    engine_.restart();
    sounded_ = requested_ = 0;
  }
  latest = std::max(latest, header.slot);
}

void SoundedSlots::observe(const Admitted& message, ServiceCounts& counts) {
  follow(message.header);
  const User user{message.sounding.user};
  const Index first = message.sounding.first_subband;
  if (message.sounding.is_new) engine_.forget(user);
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
  (forecaster_.observe(sounding) ? counts.soundings : counts.stale[ServiceCounts::kSounding]).add();
}

void SoundedSlots::calibrate(const Admitted& message, ServiceCounts& counts) {
  follow(message.header);
  const Calibrated outcome =
      forecaster_.calibrate({static_cast<std::int64_t>(message.header.slot),
                             message.bytes.data() + wire::kUnit, message.header.subbands > 0});
  if (outcome == Calibrated::kOutOfRange)
    counts.reject(ServiceCounts::kNonFinite,
                  "its factors must be finite and not zero, with magnitudes from 1e-6 to 1e6");
  else
    (outcome == Calibrated::kTaken ? counts.calibrations
                                   : counts.stale[ServiceCounts::kCalibration])
        .add();
}

void SoundedSlots::acknowledge(const Admitted& message, ServiceCounts& counts) noexcept {
  const std::span feedback(feedback_.data(), message.header.users);
  for (Index i = 0; i < std::ssize(feedback); ++i) {
    const unsigned char outcome = message.bytes[wire::kUnit + i];
    feedback[i] = outcome == 1   ? Feedback::kDecoded
                  : outcome == 0 ? Feedback::kLost
                                 : Feedback::kMissing;
  }
  const auto slot = static_cast<std::int64_t>(message.header.slot);
  const Receipt receipt = message.header.session == session_
                              ? engine_.stages().links->acknowledge(slot, feedback)
                              : Receipt{Receipt::kUnknownSlot};
  if (receipt.outcome == Receipt::kUnknownSlot)
    counts.reject(ServiceCounts::kSlot, "slot %td has no grant to acknowledge",
                  static_cast<Index>(slot));
  else if (receipt.outcome == Receipt::kWrongCount)
    counts.reject(ServiceCounts::kShape, "it acknowledges %zu users of a grant to %td",
                  feedback.size(), receipt.blocks);
  else
    counts.acknowledgements.add();
}

bool SoundedSlots::take(const Admitted& request, Demand& demand, ServiceCounts& counts) {
  const Index users = std::ssize(weights_), first = 2 * wire::kUnit;
  const Index elements = wire::read<std::uint16_t>(request.bytes, wire::kUnit);
  if (elements > kElementsOfABlock)
    return counts.reject(ServiceCounts::kShape, "a resource block has no %td elements", elements);
  demand = {demand.slot, UserValues(weights_), UserValues(queues_),
            elements > 0 ? elements : kUsualElements};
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
    known += forecaster_.age(User{k}, demand.slot).has_value();
    waiting += weights_[k] > 0;
  }
  counts.users.set(waiting);
  counts.unsounded.add(known == 0 && waiting > 0);
  return true;
}

}  // namespace cobeam
