// What the rounder hands to the writers of messages, and what they answer.
#pragma once

#include <bit>
#include <cstdint>

#include "engine/stages.hpp"
#include "kernels/simd.hpp"

namespace cobeam::fronthaul {

static_assert(std::endian::native == std::endian::little);

using Byte = unsigned char;

/// Of the widest instruction set. Code that is built once sizes its memory by this.
inline constexpr Index kMostLanes = 16;

struct PrecoderShape {
  Index subbands, users, streams;
  Index layers() const noexcept { return users * streams; }
};

/// One station's rounded weights. Layers lie side by side in groups of `lanes`, and those that fill
/// up the last group are zero.
struct Codes {
  Index station, antennas, subbands, layers, lanes;
  /// (groups, subbands, antennas, lanes): the bits of the real part, above those of the imaginary.
  const std::uint32_t* pairs;
  const std::uint32_t* exponents;  ///< (groups, subbands, lanes)
  const bool* is_sent;             ///< per layer: whether any of its weights is not zero

  /// A layer's first. Its others follow `lanes` apart.
  const std::uint32_t* pairs_of(Index layer) const noexcept {
    return pairs + layer / lanes * subbands * antennas * lanes + layer % lanes;
  }
  const std::uint32_t* exponents_of(Index layer) const noexcept {
    return exponents + layer / lanes * subbands * lanes + layer % lanes;
  }
};

/// What precedes each message in a fronthaul answer.
struct Label {
  std::uint16_t station, layer;
  std::uint32_t length;
};

}  // namespace cobeam::fronthaul
