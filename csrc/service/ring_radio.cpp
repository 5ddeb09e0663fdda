#include "service/ring_radio.hpp"

#include <thread>

#include "runtime/shared_count.hpp"

namespace cobeam {
namespace {

constexpr std::size_t kPieceBytes = 8192;  // about two microseconds of copying

}  // namespace

void RingRadio::Transfer::advance() noexcept {
  const std::size_t bytes = std::min(rest.size(), kPieceBytes);
  std::memcpy(to, rest.data(), bytes);
  to += bytes;
  rest = rest.subspan(bytes);
}

RingRadio::RingRadio(Ring outgoing, Ring incoming, std::uint64_t* taken, std::uint64_t seen,
                     bool spins, Nanoseconds patience, const Playback& playback) noexcept
    : outgoing_(outgoing),
      incoming_(incoming),
      taken_(taken),
      spins_(spins),
      patience_(patience),
      playback_(playback),
      sent_(read_count(outgoing.count)),
      seen_(seen) {
  std::ranges::fill(playback_.slots, PlayedSlot{0, playback_.period + 1, -1, 0, 0});
}

void RingRadio::play() noexcept {
  const Index slots = std::ssize(playback_.slots);
  for (;;) {
    if (next_slot_ > 0) look_for_answer();
    const Nanoseconds now = Clock{}.now();
    const bool is_ready = cell_ == Cell::kStaged || cell_ == Cell::kDropped;
    if (is_ready && next_slot_ == 0) began_ = now;
    if (is_ready && now >= start_of(next_slot_)) {
      begin_slot(now);
    } else if (!applying_.is_done()) {
      applying_.advance();
    } else if (next_slot_ == slots) {
      if (now >= start_of(slots) || (playback_.ends_at_answer && newest_answer_ == slots - 1))
        return;
      if (!spins_) std::this_thread::sleep_for(Ring::kNap);
    } else if ((is_ready || !stage_some(now)) && !spins_) {
      const std::chrono::nanoseconds left{is_ready ? start_of(next_slot_) - now : kNever};
      std::this_thread::sleep_for(std::min(left, Ring::kNap));
    }
  }
}

/// Once it has waited in vain, it does not wait again until there has been room.
bool RingRadio::has_room(Nanoseconds now) noexcept {
  const bool has = sent_ - read_count(taken_) < Ring::kCells;
  waits_since_ = has ? kNever : std::min(waits_since_, now);
  return has;
}

/// False if it can only wait. A report may be written over an unread one; a sounding may not.
bool RingRadio::stage_some(Nanoseconds now) noexcept {
  const PreparedCell& prepared = playback_.cells[next_cell_];
  const bool is_queued = wire::is_queued(wire::read<wire::Header>(prepared.bytes, 0).kind);
  if (!is_queued && next_slot_ > 0 && now >= start_of(next_slot_ + 1)) {
    cell_ = Cell::kDropped;  // its slot is over, so the radio catches up with the clock
  } else if (cell_ == Cell::kCopying) {
    staging_.advance();
    if (staging_.is_done()) cell_ = Cell::kStaged;
  } else if (!is_queued || has_room(now)) {
    staging_ = {prepared.bytes, outgoing_.cell(sent_).data()};
    cell_ = Cell::kCopying;
  } else if (now - waits_since_ >= patience_) {
    cell_ = Cell::kDropped;
  } else {
    return false;
  }
  if (prepared.question_at < 0 && cell_ != Cell::kCopying) {
    if (cell_ == Cell::kStaged) publish_count(outgoing_.count, ++sent_);
    ++next_cell_;
    cell_ = Cell::kWaiting;
  }
  return true;
}

void RingRadio::begin_slot(Nanoseconds now) noexcept {
  const Nanoseconds start = start_of(next_slot_);
  if (cell_ == Cell::kStaged) {
    const Index stamp_at = playback_.cells[next_cell_].question_at + offsetof(wire::Header, sent);
    std::memcpy(outgoing_.cell(sent_).data() + stamp_at, &start, sizeof start);
    publish_count(outgoing_.count, ++sent_);
  }
  playback_.slots[next_slot_++].woke = now - start;
  ++next_cell_;
  ++unanswered_;
  cell_ = Cell::kWaiting;
}

bool RingRadio::is_precoder(const wire::Header& header) const noexcept {
  const auto form = [](const wire::Header& h) {
    return std::tuple(h.kind, h.size, h.subbands, h.users, h.rx, h.antennas, h.streams);
  };
  return form(header) == form(playback_.expected) && header.status <= number(Status::kFallback);
}

/// Only the newest answer is read. A copy is finished before the next begins, so the service, which
/// has at most two slots still to answer, never comes round to a cell that is being copied.
void RingRadio::look_for_answer() noexcept {
  const std::uint64_t count = read_count(incoming_.count);
  if (count == std::exchange(seen_, count)) return;
  const Nanoseconds now = Clock{}.now();
  const wire::Bytes cell = incoming_.cell(count - 1);
  const auto header = wire::read<wire::Header>(cell, 0);
  const wire::Header& expected = playback_.expected;
  if (header.magic != expected.magic || header.version != expected.version ||
      header.session != expected.session)
    return;
  unanswered_ = 0;
  const auto slot = static_cast<Index>(header.slot - expected.slot);
  if (slot <= newest_answer_ || slot >= next_slot_ || !is_precoder(header)) return;
  newest_answer_ = slot;
  PlayedSlot& played = playback_.slots[slot];
  played.finished = now - start_of(slot);
  played.status = header.status;
  played.stale_subbands = header.stale_subbands;
  played.service_time = header.elapsed;

  while (!applying_.is_done()) applying_.advance();
  const Index bytes = expected.size - wire::kUnit;
  applying_ = {cell.subspan(wire::kUnit, bytes), playback_.precoders + slot * bytes};
}

}  // namespace cobeam
