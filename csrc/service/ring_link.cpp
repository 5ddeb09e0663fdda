#include "service/ring_link.hpp"

#include <thread>

#include "runtime/shared_count.hpp"

namespace cobeam {
namespace {

/// The messages of a cell end with the first that does not say that there are more.
wire::Bytes batch_in(wire::Bytes cell) noexcept {
  for (std::size_t at = 0;;) {
    const auto header = wire::read<wire::Header>(cell, static_cast<Index>(at));
    const std::size_t next = at + static_cast<std::size_t>(round_up(header.size, wire::kUnit));
    if (!wire::is_queued(header.kind) || !header.more || next == at ||
        next + wire::kUnit > cell.size())
      return cell.first(std::min(at + header.size, cell.size()));
    at = next;
  }
}

}  // namespace

RingLink::RingLink(Ring incoming, Ring outgoing, std::uint64_t* taken, std::uint64_t seen,
                   Nanoseconds spin_for) noexcept
    : incoming_(incoming),
      outgoing_(outgoing),
      taken_(taken),
      spin_for_(spin_for),
      seen_(seen),
      sent_(read_count(outgoing.count)),
      last_message_(Clock{}.now()) {
  publish_count(taken_, seen_);
}

void RingLink::run(Service& service, Nanoseconds until) {
  for (Nanoseconds now;
       !stopped_.load(std::memory_order_relaxed) && (now = Clock{}.now()) < until;) {
    service.counts().last_turn.set(now);
    if (const std::uint64_t count = read_count(incoming_.count); count != seen_) {
      last_message_.store(now, std::memory_order_relaxed);
      serve_up_to(count, service);
    } else if (now - last_message_.load(std::memory_order_relaxed) >= spin_for_) {
      std::this_thread::sleep_for(Ring::kNap);
    }
  }
}

/// Of reports only the newest is read, since the radio may be writing over the others.
void RingLink::serve_up_to(std::uint64_t count, Service& service) {
  const std::uint64_t unread = count > seen_ ? count - seen_ : 1;
  std::array<wire::Bytes, Ring::kCells> batches;
  std::size_t found = 0;
  for (std::uint64_t behind = std::min(unread, Ring::kCells); behind > 0; --behind) {
    const wire::Bytes cell = incoming_.cell(count - behind);
    if (behind == 1 || wire::is_queued(wire::read<wire::Header>(cell, 0).kind))
      batches[found++] = batch_in(cell);
  }
  service.counts().stale[ServiceCounts::kSuperseded].add(unread - found);
  seen_ = count;
  service.serve({batches.data(), found}, *this);
  publish_count(taken_, seen_);
}

unsigned char* RingLink::outbox(Index) noexcept { return outgoing_.cell(sent_).data(); }

void RingLink::send(Index, Index) noexcept { publish_count(outgoing_.count, ++sent_); }

bool RingLink::is_intact() noexcept {
  return read_count(incoming_.count) - seen_ < Ring::kCells - 1;
}

}  // namespace cobeam
