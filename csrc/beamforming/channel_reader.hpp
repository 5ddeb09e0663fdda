// A few subbands of a slot's channel, whether that is an array or comes from a source.
#pragma once

#include "beamforming/method.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

/// Holds scratch memory, so each thread needs its own.
class ChannelReader {
 public:
  ChannelReader(const Problem& problem, Index most_subbands)
      : entries_(problem.channel_entries()),
        antennas_(problem.antennas()),
        scratch_(most_subbands * entries_, Pages::kSmall) {}

  /// The result starts at subband `first`, and is valid until the next call.
  Channel read(const Slot& slot, Index first, Index count) noexcept {
    return read(slot, first, count, {0, antennas_}, {});
  }

  /// The same, but only the `wanted` antennas are sure to be right. A source fetches `upcoming`.
  Channel read(const Slot& slot, Index first, Index count, AntennaRun wanted,
               Upcoming upcoming) noexcept {
    if (!slot.source) return slot.h.from(first * entries_);
    slot.source->read(first, count, wanted, scratch_.data(), upcoming);
    return {scratch_.data(), false};
  }

  Upcoming memory_of(const Slot& slot, Index first, Index count) const noexcept {
    return slot.source ? slot.source->memory_of(first, count)
                       : slot.h.from(first * entries_).upcoming(count * entries_);
  }

 private:
  Index entries_, antennas_;
  Buffer<std::complex<float>> scratch_;
};

}  // namespace cobeam
