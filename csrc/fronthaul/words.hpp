// Vectors with a layer in each lane. Only for sources that are built for each instruction set.
#pragma once

#include "fronthaul/codes.hpp"

namespace cobeam::fronthaul {

inline constexpr int kLayerLanes = kWideBytes / sizeof(float);
static_assert(kMostLanes % kLayerLanes == 0);

/// Loops over so few antennas are half overhead, so they are compiled apart for this count.
inline constexpr int kUsualAntennas = 4;

using Floats = Vector<float, kLayerLanes>;
using Words = Vector<std::uint32_t, kLayerLanes>;

/// The same bits. Unlike std::bit_cast, this is inlined at every level of optimisation.
COBEAM_INLINE Words bits_of(Floats x) noexcept { return reinterpret_cast<Words>(x); }
COBEAM_INLINE Floats from_bits(Words x) noexcept { return reinterpret_cast<Floats>(x); }

COBEAM_INLINE Words load_words(const std::uint32_t* from) noexcept {
  Words x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

}  // namespace cobeam::fronthaul
