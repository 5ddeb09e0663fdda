// The messages between a radio and the service; docs/protocol.md gives every byte.
#pragma once

#include <bit>
#include <span>

#include "kernels/simd.hpp"

namespace cobeam::wire {

static_assert(std::endian::native == std::endian::little);

using Bytes = std::span<const unsigned char>;

enum Kind : std::uint16_t {
  kReport = 1,
  kPrecoder,
  kDescription,
  kShare,
  kFronthaul,
  kSounding,
  kRequest,
  kGrant,
  kAcknowledgement,
  kCalibration
};

inline constexpr std::uint32_t kMagic = 'C' | 'O' << 8 | 'B' << 16 | 'M' << 24;
inline constexpr std::uint16_t kVersion = 1;
/// The size of a header, and what the parts of a payload and the messages of a batch align to.
inline constexpr Index kUnit = 64;

struct Header {
  std::uint32_t magic = kMagic;
  std::uint16_t version = kVersion, kind = 0;
  std::uint64_t session = 0, slot = 0, sent = 0;
  std::uint32_t deadline = 0, size = kUnit;
  std::uint16_t subbands = 0, users = 0, rx = 0, antennas = 0, streams = 0, status = 0;
  std::uint32_t elapsed = 0, stale_subbands = 0;
  std::uint16_t wanted = 0, more = 0;
};
static_assert(sizeof(Header) == kUnit);

/// The first bytes of a sounding's payload.
struct SoundingPrefix {
  std::uint16_t user, first_subband, tones, is_new;
};

/// One for each user, at the end of a grant.
struct GrantEntry {
  std::uint16_t user, mcs;
  std::uint32_t block_bits;
  float efficiency, sinr_db;
};

/// What a service takes.
struct Description {
  Index subbands, users, rx, antennas, streams;  // `rx` is 0 if the channel has no such axis
  Index tones;                                   // of a sounding; 0 if it takes none
  Index layers;                                  // 0 if it does not schedule

  /// The entries of one user on one tone.
  Index row() const noexcept { return (rx > 0 ? rx : 1) * antennas; }
  Index precoder_bytes(Index of_users) const noexcept {
    return 8 * subbands * antennas * of_users * streams;
  }
};

/// Of a 32-bit float for each user, with its padding.
constexpr Index floats_bytes(Index users) noexcept { return round_up(4 * users, kUnit); }

/// Whether messages of this kind travel in batches, which a radio may not write over unread.
constexpr bool is_queued(std::uint16_t kind) noexcept {
  return kind == kSounding || kind == kRequest || kind == kAcknowledgement || kind == kCalibration;
}

/// A message need not be aligned.
template <class T>
T read(Bytes message, Index offset) noexcept {
  T value;
  std::memcpy(&value, message.data() + offset, sizeof value);
  return value;
}

}  // namespace cobeam::wire
