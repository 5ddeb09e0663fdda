// A radio's end of shared memory that plays messages prepared in advance, one slot after another.
//
// It stands in for a stack when a replay times the service. So it copies in small pieces, and looks
// at the clock and for answers between them: a slot's time is then the service's, not its own.
#pragma once

#include "service/ring_link.hpp"

namespace cobeam {

/// What goes into one cell. A slot may have several, and the last ends with its report or request.
struct PreparedCell {
  wire::Bytes bytes;
  Index question_at;  // the offset of that report or request; negative in the other cells
};

/// Times are nanoseconds after the slot's start.
struct PlayedSlot {
  Nanoseconds woke, finished;
  std::int64_t status;  // -1 if its answer never came
  std::int64_t stale_subbands, service_time;
};

struct Playback {
  std::span<const PreparedCell> cells;
  wire::Header expected;  // of the first slot's answer
  Nanoseconds period;
  bool ends_at_answer;  // whether the last slot is over as soon as its answer has come
  std::span<PlayedSlot> slots;
  unsigned char* precoders;  // a row for each slot; only those that are answered are written
};

class RingRadio {
 public:
  /// It goes on after `seen` answers. It waits `patience` for a cell that the service still needs.
  RingRadio(Ring outgoing, Ring incoming, std::uint64_t* taken, std::uint64_t seen, bool spins,
            Nanoseconds patience, const Playback& playback) noexcept;

  void play() noexcept;

  std::uint64_t seen() const noexcept { return seen_; }
  /// The slots that have begun since the service last answered; all of them if it never did.
  Index unanswered() const noexcept { return unanswered_; }

 private:
  /// A copy that is under way.
  struct Transfer {
    wire::Bytes rest;
    unsigned char* to = nullptr;

    bool is_done() const noexcept { return rest.empty(); }
    void advance() noexcept;
  };

  Nanoseconds start_of(Index slot) const noexcept { return began_ + slot * playback_.period; }
  bool has_room(Nanoseconds now) noexcept;
  bool stage_some(Nanoseconds now) noexcept;
  void begin_slot(Nanoseconds now) noexcept;
  void look_for_answer() noexcept;
  bool is_precoder(const wire::Header& header) const noexcept;

  const Ring outgoing_, incoming_;
  std::uint64_t* const taken_;
  const bool spins_;
  const Nanoseconds patience_;
  const Playback playback_;

  std::uint64_t sent_, seen_;
  Nanoseconds began_ = kNever;  // the start of the first slot, once that has been staged
  Index next_slot_ = 0, next_cell_ = 0, newest_answer_ = -1, unanswered_ = 0;
  enum class Cell { kWaiting, kCopying, kStaged, kDropped } cell_ = Cell::kWaiting;
  Nanoseconds waits_since_ = kNever;  // for room
  Transfer staging_, applying_;
};

}  // namespace cobeam
