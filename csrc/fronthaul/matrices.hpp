// FAPI precoding matrices: one for each station, user and subband.
#pragma once

#include <algorithm>

#include "fronthaul/codes.hpp"

namespace cobeam::fronthaul {

struct MatrixHead {
  std::uint16_t index, layers, ports;
};

/// Of a matrix with its label, and with the zeros that align the next one.
inline Index matrix_bytes(Index antennas, Index streams) noexcept {
  return sizeof(Label) + round_up(sizeof(MatrixHead) + 4 * streams * antennas, 4);
}

/// Appends labelled matrices, for each user of whom the station sends a layer. Codes have 16 bits.
inline void write_matrices(const Codes& codes, Index streams, Payload& payload) noexcept {
  const Index antennas = codes.antennas, size = matrix_bytes(antennas, streams);
  for (Index first = 0; first < codes.layers; first += streams) {
    if (std::count(codes.is_sent + first, codes.is_sent + first + streams, true) == 0) continue;
    Byte* const out = payload.extend(codes.subbands * size);
    if (payload.refusal) return;
    std::memset(out, 0, codes.subbands * size);
    const Label label{static_cast<std::uint16_t>(codes.station), static_cast<std::uint16_t>(first),
                      static_cast<std::uint32_t>(sizeof(MatrixHead) + 4 * streams * antennas)};
    MatrixHead head{static_cast<std::uint16_t>(1 + first / streams * codes.subbands),
                    static_cast<std::uint16_t>(streams), static_cast<std::uint16_t>(antennas)};
    for (Index f = 0; f < codes.subbands; ++f, ++head.index) {
      std::memcpy(out + f * size, &label, sizeof label);
      std::memcpy(out + f * size + sizeof label, &head, sizeof head);
    }
    for (Index stream = 0; stream < streams; ++stream) {
      const std::uint32_t* pair = codes.pairs_of(first + stream);
      Byte* weights = out + sizeof label + sizeof head + 4 * stream * antennas;
      for (Index f = 0; f < codes.subbands; ++f, weights += size)
        for (Index a = 0; a < antennas; ++a, pair += codes.lanes) {
          const std::uint32_t real_first = std::rotl(*pair, 16);
          std::memcpy(weights + 4 * a, &real_first, sizeof real_first);
        }
    }
  }
}

}  // namespace cobeam::fronthaul
