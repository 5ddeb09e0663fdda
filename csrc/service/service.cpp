#include "service/service.hpp"

namespace cobeam {
namespace {

constexpr std::size_t kMostWaiting = 64;  // reports and requests, of which one is answered
// The encoding gets at most this share of the time left, so that it cannot starve the beams.
constexpr double kMostForPacking = 0.5;
constexpr double kLongestDelay = 1e15;  // nanoseconds, so that times stay in range

}  // namespace

Service::Service(const ServiceSettings& settings, ReportDriver& driver, SoundedSlots* sounded,
                 const cobeam_packer* packer, ServiceCounts& counts)
    : settings_(settings),
      shape_(settings_.description),
      driver_(driver),
      sounded_(sounded),
      packer_(packer),
      counts_(counts),
      weights_(shape_.users),
      channel_(shape_.subbands * shape_.users * shape_.row(), Pages::kHugeWhereFull),
      precoder_(shape_.precoder_bytes(shape_.users) / 8, Pages::kHugeWhereFull) {
  waiting_.reserve(kMostWaiting);
  entries_.reserve(shape_.layers);
}

Index Service::largest_answer() const noexcept {
  const Index entries = shape_.layers * Index{sizeof(wire::GrantEntry)};
  const Index of_request = sounded_ ? shape_.precoder_bytes(sounded_->columns()) : 0;
  return wire::kUnit + std::max(shape_.precoder_bytes(shape_.users),
                                std::max(of_request, settings_.largest_payload) + entries);
}

void Service::serve(std::span<const wire::Bytes> batches, Link& link) {
  const Nanoseconds began = clock.now();
  if (forgets_.load(std::memory_order_relaxed) && forgets_.exchange(false)) sessions_.clear();
  waiting_.clear();
  for (Index number = 0; number < std::ssize(batches); ++number) {
    wire::Bytes rest = batches[number];
    do {
      if (Admitted message; admit(rest, shape_, counts_, message)) sort_in(message, number, link);
    } while (!rest.empty());
  }
  while (!waiting_.empty() && !answer(take_newest(), began, link)) continue;
  counts_.stale[ServiceCounts::kSuperseded].add(waiting_.size());
}

void Service::sort_in(const Admitted& message, Index number, Link& link) {
  const wire::Header& header = message.header;
  if (header.kind == wire::kSounding) return sounded_->observe(message, counts_);
  if (header.kind == wire::kAcknowledgement) return sounded_->acknowledge(message, counts_);
  if (header.kind == wire::kDescription && settings_.same_clock) {
    counts_.reject(ServiceCounts::kKind, "shared memory begins with the description");
  } else if (header.kind == wire::kDescription) {
    const auto narrow = [](Index count) { return static_cast<std::uint16_t>(count); };
    const wire::Header description{.kind = wire::kDescription,
                                   .subbands = narrow(shape_.subbands),
                                   .users = narrow(shape_.users),
                                   .rx = narrow(shape_.rx),
                                   .antennas = narrow(shape_.antennas),
                                   .streams = narrow(shape_.streams),
                                   .status = narrow(shape_.tones),
                                   .wanted = narrow(shape_.layers)};
    std::memcpy(link.outbox(wire::kUnit), &description, wire::kUnit);
    link.send(number, wire::kUnit);
  } else if (header.wanted == wire::kFronthaul && !packer_) {
    counts_.reject(ServiceCounts::kEncoding,
                   "it asks for an encoding, and the network file gives none");
  } else {
    if (waiting_.size() == kMostWaiting) {
      waiting_.erase(waiting_.begin());
      counts_.stale[ServiceCounts::kSuperseded].add();
    }
    waiting_.push_back({message, number});
  }
}

/// The highest slot of the radio that was heard last.
Service::Waiting Service::take_newest() noexcept {
  auto newest = waiting_.end() - 1;
  for (auto other = waiting_.begin(); other != waiting_.end(); ++other)
    if (other->message.header.session == newest->message.header.session &&
        other->message.header.slot > newest->message.header.slot)
      newest = other;
  const Waiting taken = *newest;
  waiting_.erase(newest);
  return taken;
}

Nanoseconds Service::due_time(const wire::Header& header, const Session& session,
                              Nanoseconds began) const noexcept {
  const double delay = header.sent == 0 ? 0
                       : settings_.same_clock
                           ? static_cast<double>(began) - static_cast<double>(header.sent)
                           : session.delay(header.sent, began);
  return began - static_cast<Nanoseconds>(std::clamp(delay, 0.0, kLongestDelay)) +
         (header.deadline ? header.deadline : settings_.deadline);
}

/// False if it is rejected, so that an older one may be answered in its place.
bool Service::answer(const Waiting& waiting, Nanoseconds began, Link& link) {
  const Admitted& message = waiting.message;
  wire::Header header = message.header;
  const auto drop = [&](ServiceCounts::Staleness why) {
    counts_.stale[why].add();
    return true;
  };
  Session& session = sessions_.of(header, began, counts_);
  if (session.has_answer && header.slot <= session.slot) return drop(ServiceCounts::kOrder);
  const Nanoseconds due = due_time(header, session, began);
  if (header.deadline && due + settings_.deadline <= began) return drop(ServiceCounts::kExpired);
  const bool is_report = header.kind == wire::kReport, encodes = header.wanted == wire::kFronthaul;
  if (!(is_report ? take_weights(message) : sounded_->take(message, counts_))) return false;

  const bool is_grant = !is_report && shape_.layers > 0;
  const Index entries_room = is_grant ? shape_.layers * Index{sizeof(wire::GrantEntry)} : 0;
  const Index room = encodes
                         ? settings_.largest_payload
                         : shape_.precoder_bytes(is_report ? header.users : sounded_->columns());
  unsigned char* const reply = link.outbox(wire::kUnit + room + entries_room);
  unsigned char* const payload = reply + wire::kUnit;
  auto* const precoder =
      encodes ? precoder_.data() : reinterpret_cast<std::complex<float>*>(payload);
  double kept_free = is_grant ? wrapping_up_.cautious() : 0;
  if (encodes)
    kept_free += std::clamp(kMostForPacking * static_cast<double>(due - clock.now()), 0.0,
                            packing_.cautious());
  const Nanoseconds beams_due = due - static_cast<Nanoseconds>(kept_free);
  entries_.clear();
  cobeam_report outcome = is_report ? step_report(message, beams_due, precoder)
                                    : sounded_->step(static_cast<std::int64_t>(header.slot),
                                                     beams_due, precoder, entries_);
  if (is_report && outcome.left_out >= header.users)
    return counts_.reject(ServiceCounts::kNonFinite, "no user's channel is finite");
  if (is_grant) {
    header.users = static_cast<std::uint16_t>(entries_.size());
    wrapping_up_.record(static_cast<double>(clock.now() - outcome.finished));
  }
  Index bytes = shape_.precoder_bytes(header.users);
  if (encodes && !encode(header.slot, header.users, payload, bytes)) return false;
  if (is_report && !link.is_intact()) return drop(ServiceCounts::kOverwritten);
  for (const wire::GrantEntry& entry : entries_)
    std::memcpy(payload + std::exchange(bytes, bytes + Index{sizeof entry}), &entry, sizeof entry);

  const Nanoseconds finished = clock.now();
  if (outcome.status == COBEAM_LATE) outcome.status = COBEAM_CUT_SHORT;
  if (outcome.status != COBEAM_FALLBACK && finished > due) outcome.status = COBEAM_LATE;
  header.kind = is_grant ? wire::kGrant : encodes ? wire::kFronthaul : wire::kPrecoder;
  header.size = static_cast<std::uint32_t>(wire::kUnit + bytes);
  header.status = static_cast<std::uint16_t>(outcome.status);
  header.elapsed =
      static_cast<std::uint32_t>(std::clamp<Nanoseconds>(finished - began, 0, UINT32_MAX));
  header.stale_subbands = static_cast<std::uint32_t>(outcome.stale_subbands);
  header.wanted = is_grant && encodes ? wire::kFronthaul : 0;
  header.more = 0;
  std::memcpy(reply, &header, wire::kUnit);
  // Counted first, so that a radio that has its answer finds it in the metrics.
  if (is_report && outcome.left_out) note_left_out(outcome.left_out);
  counts_.count_answer(outcome.status, header.elapsed, header.stale_subbands);
  link.send(waiting.number, header.size);
  session.has_answer = true;
  session.slot = header.slot;
  session.sent = header.sent;
  return true;
}

/// Seats beyond the report's users are empty.
bool Service::take_weights(const Admitted& report) noexcept {
  for (Index k = 0; k < shape_.users; ++k) {
    weights_[k] =
        k < report.header.users ? wire::read<float>(report.bytes, wire::kUnit + 4 * k) : 0;
    if (!(weights_[k] >= 0 && weights_[k] < kInfinity))
      return counts_.reject(ServiceCounts::kNonFinite,
                            "its weights must be finite and not negative");
  }
  counts_.users.set(shape_.users - std::ranges::count(weights_, 0));
  return true;
}

cobeam_report Service::step_report(const Admitted& report, Nanoseconds due,
                                   std::complex<float>* out) {
  const Index users = report.header.users, given = users * shape_.row(),
              seated = shape_.users * shape_.row();
  const unsigned char* const h = report.bytes.data() + wire::kUnit + wire::floats_bytes(users);
  const bool is_full = users == shape_.users;
  cobeam_request request{};
  request.h = h;
  request.out = is_full ? out : precoder_.data();
  request.weights = weights_.data();
  request.due = due;
  if (!is_full || reinterpret_cast<std::uintptr_t>(h) % alignof(float) != 0) {
    request.h = channel_.data();
    for (Index f = 0; f < shape_.subbands; ++f) {
      std::memcpy(static_cast<void*>(&channel_[f * seated]), h + 8 * f * given, 8 * given);
      std::fill_n(&channel_[f * seated] + given, seated - given, 0);
    }
  }
  const cobeam_report outcome = driver_.step(request);
  for (Index row = 0; !is_full && row < shape_.subbands * shape_.antennas; ++row)
    std::memmove(out + row * users * shape_.streams,
                 &precoder_[row * shape_.users * shape_.streams], 8 * users * shape_.streams);
  return outcome;
}

bool Service::encode(std::uint64_t slot, Index users, unsigned char* payload,
                     Index& bytes) noexcept {
  const Nanoseconds began = clock.now();
  const char* why = "";
  bytes = packer_->pack(packer_->self, precoder_.data(), shape_.subbands, users, shape_.streams,
                        slot, payload, settings_.largest_payload, &why);
  packing_.record(static_cast<double>(clock.now() - began));
  return bytes >= 0 || counts_.reject(ServiceCounts::kEncoding, "%s", why);
}

void Service::note_left_out(Index users) noexcept {
  char list[120] = "";
  const std::span<const std::uint8_t> left_out = driver_.left_out();
  for (Index k = 0, at = 0; k < std::ssize(left_out) && at < std::ssize(list); ++k)
    if (left_out[k]) at += std::snprintf(list + at, sizeof list - at, at > 0 ? ", %td" : "%td", k);
  counts_.last_left_out.write("%s", list);
  counts_.left_out.add(users);
}

}  // namespace cobeam
