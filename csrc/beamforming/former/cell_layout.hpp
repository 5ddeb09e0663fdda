// The order of arrays that hold a number for each user on each subband, which is called a cell.
#pragma once

#include <bit>

#include "kernels/simd.hpp"

namespace cobeam {

/// Cells lie in the order of the kernels' lanes: (packs, padded users, subbands of a pack). Padding
/// carries no signal. Subbands are handed to threads, timed and renewed in blocks of whole packs.
struct CellLayout {
  Index subbands;
  Index pack_subbands, block_subbands;  // powers of two
  Index padded_users;
  Index tones;  // of a subband

  Index pack_cells() const noexcept { return padded_users * pack_subbands; }
  Index pack(Index subband) const noexcept {
    return subband >> std::countr_zero(static_cast<std::size_t>(pack_subbands));
  }
  Index packs() const noexcept { return pack(subbands - 1) + 1; }
  Index cells() const noexcept { return packs() * pack_cells(); }
  Index blocks() const noexcept { return divide_up(subbands, block_subbands); }

  Index cell(Index subband, Index user) const noexcept {
    const Index within = subband & (pack_subbands - 1);
    return (subband - within) * padded_users + user * pack_subbands + within;
  }
  Index first_subband(Index block) const noexcept { return block * block_subbands; }
  Index end_subband(Index block) const noexcept {
    const Index end = (block + 1) * block_subbands;
    return end < subbands ? end : subbands;
  }
};

/// What beams deliver to each cell, over the noise, as the mean over its tones.
struct Delivered {
  double* signal;
  double* interference;
  Index tone_stride = 0;  // 0 if there is one tone

  Delivered on_tone(Index tone) const noexcept {
    return {signal + (tone + 1) * tone_stride, interference + (tone + 1) * tone_stride};
  }
};

}  // namespace cobeam
