// Asking for memory a line at a time, so that it arrives during arithmetic.
#pragma once

#include <algorithm>
#include <span>

#include "kernels/simd.hpp"

namespace cobeam {

inline constexpr int kLineBytes = 64;

/// Some bytes, counted from a place in memory.
struct Piece {
  Index offset, bytes;
};

/// Memory that will soon be read or written: so many bytes at `data`, which may be none, and any
/// pieces that are scattered beyond it.
struct Upcoming {
  const void* data = nullptr;
  Index bytes = 0;
  std::span<const Piece> pieces = {};

  /// One of `parts` equal parts.
  Upcoming part(Index number, Index parts) const noexcept {
    const auto divided = [&](Index whole) -> Index {
      return static_cast<std::uint32_t>(whole) / static_cast<std::uint32_t>(parts);
    };
    if (!pieces.empty()) {
      const Index first = divided(number * std::ssize(pieces));
      return {data, 0, pieces.subspan(first, divided((number + 1) * std::ssize(pieces)) - first)};
    }
    const Index size = divided(bytes);
    return {size > 0 ? static_cast<const char*>(data) + number * size : data, size};
  }
};

/// Asks for all of it at once.
COBEAM_INLINE void fetch(Upcoming range) noexcept {
  const auto fetch_piece = [&](Piece piece) COBEAM_INLINE_LAMBDA {
    const auto start = reinterpret_cast<std::uintptr_t>(range.data) + piece.offset;
    for (std::uintptr_t line = start / kLineBytes * kLineBytes; line < start + piece.bytes;
         line += kLineBytes)
      __builtin_prefetch(reinterpret_cast<const void*>(line), 0, 2);
  };
  fetch_piece({0, range.bytes});
  for (const Piece piece : range.pieces) fetch_piece(piece);
}

/// Asks for it bit by bit from within a loop.
class Prefetch {
 public:
  explicit Prefetch(const Upcoming& range = {}) noexcept
      : next_(reinterpret_cast<std::uintptr_t>(range.data)),
        end_(next_ + range.bytes),
        start_(next_),
        piece_(range.pieces.data()),
        last_piece_(piece_ + range.pieces.size()) {}

  /// Lines go to the second-level cache, since the first is full with the work at hand.
  template <int Lines>
  COBEAM_INLINE void step() noexcept {
    if (next_ >= end_) {
      if (piece_ == last_piece_) return;
      next_ = start_ + piece_->offset;
      end_ = next_ + piece_++->bytes;
    }
    COBEAM_UNROLL
    for (int line = 0; line < Lines; ++line)
      __builtin_prefetch(reinterpret_cast<const void*>(next_ + kLineBytes * line), 0, 2);
    next_ += Lines * kLineBytes;
  }

 private:
  std::uintptr_t next_, end_, start_;
  const Piece *piece_, *last_piece_;
};

}  // namespace cobeam
