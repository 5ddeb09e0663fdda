// What the service knows of the last few radios: their clocks, and how far their slots have come.
#pragma once

#include "service/counts.hpp"
#include "service/wire.hpp"

namespace cobeam {

/// Slots by which a message may be overtaken; a counter that wraps falls by more.
inline constexpr std::uint64_t kReorderedSlots = 8;
/// Slots by which a fall is a new beginning, whatever the radio's clock says.
inline constexpr std::uint64_t kRestartSlots = 1000;

constexpr bool falls_by_over(std::uint64_t slots, std::uint64_t from, std::uint64_t to) noexcept {
  return from > to && from - to > slots;
}

struct Session {
  bool is_known = false, has_answer = false;
  std::uint64_t number = 0;
  std::uint64_t slot = 0, sent = 0;  // of the last message that was answered
  Nanoseconds last_seen = 0;
  // The radio's and our time at the quickest passage of a message.
  std::uint64_t quickest_sent = 0;
  Nanoseconds quickest_seen = 0;

  /// Nanoseconds by which a message has taken longer than the quickest, or 0 if it is the quickest.
  double delay(std::uint64_t its_sent, Nanoseconds now) const noexcept {
    constexpr double kDrift = 1e-4;  // by which two hosts' clocks may run apart
    const auto ours = static_cast<double>(now - quickest_seen);
    const auto theirs = static_cast<double>(static_cast<Nanoseconds>(its_sent - quickest_sent));
    return std::max(ours * (1 - kDrift) - theirs, 0.0);
  }
};

class Sessions {
 public:
  void clear() noexcept { sessions_ = {}; }

  /// The session of a report or a request, which it brings up to date.
  Session& of(const wire::Header& header, Nanoseconds now, ServiceCounts& counts) noexcept {
    const auto is_it = [&](const Session& s) { return s.is_known && s.number == header.session; };
    const auto age = [](const Session& s) { return std::pair(s.is_known, s.last_seen); };
    const auto found = std::ranges::find_if(sessions_, is_it);
    const bool is_new = found == sessions_.end();
    Session& session = is_new ? *std::ranges::min_element(sessions_, {}, age) : *found;
    if (is_new || (session.has_answer && falls_by_over(kRestartSlots, session.slot, header.slot))) {
      counts.sessions.add(is_new);
      session = {.is_known = true,
                 .number = header.session,
                 .quickest_sent = header.sent,
                 .quickest_seen = now};
    } else {
      counts.interleaved.add(header.session != counts.session.get());
      if (falls_by_over(kReorderedSlots, session.slot, header.slot) && header.sent >= session.sent)
        session.has_answer = false;  // the counter has wrapped
    }
    counts.session.set(header.session);
    session.last_seen = now;
    if (session.delay(header.sent, now) == 0) {
      session.quickest_sent = header.sent;
      session.quickest_seen = now;
    }
    return session;
  }

 private:
  std::array<Session, 8> sessions_;
};

}  // namespace cobeam
