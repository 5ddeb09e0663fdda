#include "service/service.hpp"

namespace cobeam {
namespace {

constexpr std::size_t kMostWaiting = 64;  // reports and requests, of which one is answered
constexpr double kLongestDelay = 1e15;    // nanoseconds, so that times stay in range

}  // namespace

Service::Service(const ServiceSettings& settings, SlotEngine& reports, SlotEngine* requests,
                 ServiceCounts& counts)
    : settings_(settings),
      shape_(settings_.description),
      reports_(reports),
      counts_(counts),
      weights_(shape_.users),
      channel_(shape_.subbands * shape_.users * shape_.row(), Pages::kHugeWhereFull),
      precoder_(shape_.precoder_bytes(shape_.users) / 8, Pages::kHugeWhereFull) {
  waiting_.reserve(kMostWaiting);
  if (requests) sounded_.emplace(*requests);
}

Index Service::largest_answer() const noexcept {
  const Index entries = shape_.layers * Index{sizeof(wire::GrantEntry)};
  const Index of_request = sounded_ ? shape_.precoder_bytes(sounded_->columns()) : 0;
  return wire::kUnit + std::max(shape_.precoder_bytes(shape_.users),
                                std::max(of_request, settings_.largest_payload) + entries);
}

void Service::serve(std::span<const wire::Bytes> batches, Transport& link) {
  const Nanoseconds began = reports_.clock.now();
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

void Service::sort_in(const Admitted& message, Index number, Transport& link) {
  const wire::Header& header = message.header;
  if (header.kind == wire::kSounding) return sounded_->observe(message, counts_);
  if (header.kind == wire::kCalibration) return sounded_->calibrate(message, counts_);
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
  } else if (header.wanted == wire::kFronthaul && !reports_.stages().encoder) {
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
bool Service::answer(const Waiting& waiting, Nanoseconds began, Transport& link) {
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
  SlotRequest request{.demand = {static_cast<std::int64_t>(header.slot), {}, {}},
                      .out = {},
                      .began = began,
                      .due = due};
  if (!(is_report ? take_report(message, request)
                  : sounded_->take(message, request.demand, counts_)))
    return false;

  SlotEngine& engine = is_report ? reports_ : sounded_->engine();
  const bool is_grant = engine.stages().selection != nullptr;
  const Index entries_room = is_grant ? shape_.layers * Index{sizeof(wire::GrantEntry)} : 0;
  const Index room = encodes
                         ? settings_.largest_payload
                         : shape_.precoder_bytes(is_report ? header.users : sounded_->columns());
  unsigned char* const reply = link.outbox(wire::kUnit + room + entries_room);
  unsigned char* const payload = reply + wire::kUnit;
  const bool is_in_place = !encodes && !request.first_users;
  request.out = {is_in_place ? static_cast<void*>(payload) : precoder_.data(), false};
  if (encodes) request.payload = {payload, room};
  const SlotResult& result = engine.run(request);
  const Index left_out = is_report ? std::ranges::count(result.precoding.left_out, 1) : 0;
  if (is_report && left_out >= header.users)
    return counts_.reject(ServiceCounts::kNonFinite, "no user's channel is finite");
  if (encodes && result.payload->refusal)
    return counts_.reject(ServiceCounts::kEncoding, "%s", result.payload->refusal);
  if (is_report && !link.is_intact()) return drop(ServiceCounts::kOverwritten);
  Index bytes = encodes ? result.payload->size : shape_.precoder_bytes(result.users);
  if (!encodes && !is_in_place) std::memcpy(payload, precoder_.data(), bytes);
  for (const Block& block : result.blocks) {
    const wire::GrantEntry entry{
        static_cast<std::uint16_t>(block.user), static_cast<std::uint16_t>(block.mcs),
        static_cast<std::uint32_t>(block.bits), static_cast<float>(block.efficiency),
        static_cast<float>(block.sinr_db)};
    std::memcpy(payload + std::exchange(bytes, bytes + Index{sizeof entry}), &entry, sizeof entry);
  }

  engine.close();
  header.kind = is_grant ? wire::kGrant : encodes ? wire::kFronthaul : wire::kPrecoder;
  header.size = static_cast<std::uint32_t>(wire::kUnit + bytes);
  header.users = static_cast<std::uint16_t>(result.users);
  header.status = static_cast<std::uint16_t>(result.status);
  header.elapsed =
      static_cast<std::uint32_t>(std::clamp<Nanoseconds>(result.finished - began, 0, UINT32_MAX));
  header.stale_subbands = static_cast<std::uint32_t>(result.precoding.stale_subbands);
  header.wanted = is_grant && encodes ? wire::kFronthaul : 0;
  header.more = 0;
  std::memcpy(reply, &header, wire::kUnit);
  // Counted first, so that a radio that has its answer finds it in the metrics.
  if (left_out > 0) note_left_out(result.precoding.left_out);
  counts_.count_answer(result.status, header.elapsed, header.stale_subbands);
  link.send(waiting.number, header.size);
  session.has_answer = true;
  session.slot = header.slot;
  session.sent = header.sent;
  return true;
}

/// Users beyond the report's have no channel and no weight. Another radio starts afresh.
bool Service::take_report(const Admitted& report, SlotRequest& request) {
  const Index users = report.header.users;
  for (Index k = 0; k < shape_.users; ++k) {
    weights_[k] = k < users ? wire::read<float>(report.bytes, wire::kUnit + 4 * k) : 0;
    if (!(weights_[k] >= 0 && weights_[k] < kInfinity))
      return counts_.reject(ServiceCounts::kNonFinite,
                            "its weights must be finite and not negative");
  }
  counts_.users.set(shape_.users - std::ranges::count(weights_, 0));
  const std::uint64_t session = report.header.session;
  if (std::exchange(reporter_, session).value_or(session) != session) reports_.restart();

  const Index given = users * shape_.row(), all = shape_.users * shape_.row();
  const unsigned char* const h = report.bytes.data() + wire::kUnit + wire::floats_bytes(users);
  const bool is_in_place =
      given == all && reinterpret_cast<std::uintptr_t>(h) % alignof(float) == 0;
  for (Index f = 0; f < shape_.subbands && !is_in_place; ++f) {
    std::memcpy(static_cast<void*>(&channel_[f * all]), h + 8 * f * given, 8 * given);
    std::fill_n(&channel_[f * all] + given, all - given, 0);
  }
  request.channel = {{is_in_place ? static_cast<const void*>(h) : channel_.data(), false}};
  request.demand.weights.emplace(weights_);
  if (given < all) request.first_users = users;
  return true;
}

void Service::note_left_out(std::span<const std::uint8_t> left_out) noexcept {
  char list[120] = "";
  for (Index k = 0, at = 0; k < std::ssize(left_out) && at < std::ssize(list); ++k)
    if (left_out[k]) at += std::snprintf(list + at, sizeof list - at, at > 0 ? ", %td" : "%td", k);
  counts_.last_left_out.write("%s", list);
  counts_.left_out.add(std::ranges::count(left_out, 1));
}

}  // namespace cobeam
