// The service's end of shared memory: a ring of cells each way (docs/protocol.md).
#pragma once

#include <chrono>

#include "service/service.hpp"

namespace cobeam {

struct Ring {
  static constexpr std::uint64_t kCells = 4;
  /// Between two looks at a count, for an end that does not spin.
  static constexpr std::chrono::nanoseconds kNap{100'000};

  std::span<unsigned char> cells;
  std::uint64_t* count;  // of the cells that have been sent

  std::span<unsigned char> cell(std::uint64_t number) const noexcept {
    return cells.subspan(number % kCells * (cells.size() / kCells), cells.size() / kCells);
  }
};

class RingLink final : public Transport {
 public:
  /// It goes on after `seen` incoming cells, and keeps that count at `taken` for the radio. After a
  /// message it waits without sleeping for `spin_for`.
  RingLink(Ring incoming, Ring outgoing, std::uint64_t* taken, std::uint64_t seen,
           Nanoseconds spin_for) noexcept;

  Index answer_room() const noexcept { return std::ssize(outgoing_.cell(0)); }

  /// Serves until that time or until `stop`.
  void run(Service& service, Nanoseconds until);

  // Any thread may call these two.
  void stop() noexcept { stopped_ = true; }
  Nanoseconds last_message() const noexcept { return last_message_; }

  unsigned char* outbox(Index bytes) noexcept override;
  void send(Index message, Index bytes) noexcept override;
  bool is_intact() noexcept override;

 private:
  void serve_up_to(std::uint64_t count, Service& service);

  const Ring incoming_, outgoing_;
  std::uint64_t* const taken_;
  const Nanoseconds spin_for_;
  std::uint64_t seen_, sent_;
  std::atomic<Nanoseconds> last_message_;
  std::atomic<bool> stopped_{false};
};

}  // namespace cobeam
