// What learning hands to the slots: one user's forecast at a few *anchor* slots, between which the
// slots interpolate. Nobody writes a snapshot while anybody reads it.
#pragma once

#include <atomic>

#include "tracking/doppler_lines.hpp"

namespace cobeam::tracking {

struct Snapshot {
  /// Vectors of words for each subband, of which fewer anchors use fewer.
  static Index stride(const Geometry& g) noexcept {
    return g.problem.tones * g.columns * kMostAnchors;
  }
  static Index size(const Geometry& g) noexcept {
    return g.problem.subbands * (stride(g) + g.columns);
  }

  /// `memory` has `size` vectors, and must outlive it.
  Snapshot(const Geometry& g, W* memory)
      : words(memory),
        gains(reinterpret_cast<V*>(memory + g.problem.subbands * stride(g))),
        part_of(g.problem.subbands),
        place_of(g.vectors),
        error(g, kMostAnchors),
        power(g, 1) {}

  std::int64_t first() const noexcept { return slots[0]; }
  std::int64_t last() const noexcept { return slots[anchors - 1]; }

  /// Gives a place to each vector of antennas that has a link for which is_heard(link) holds.
  template <class IsHeard>
  void place_vectors(const Geometry& g, IsHeard is_heard) noexcept {
    places = 0;
    for (Index v = 0; v < g.vectors; ++v) {
      bool any = false;
      for (Index b = g.link_at(v, 0); b <= g.link_at(v, N - 1); ++b) any |= is_heard(b);
      place_of[v] = any ? places++ : kNowhere;
    }
  }

  /// Stores one column of a part from values[anchor * stride + tone]. It must have a place.
  void set(const Geometry& g, const Part& part, Index column, const Z* values,
           Index stride) noexcept;

  mutable std::atomic<int> readers{0};
  std::uint32_t life = 0;  // of the user, which `forget` ends
  int anchors = 2;         // an even number
  std::array<std::int64_t, kMostAnchors> slots{};
  std::int64_t own_from = 0;  // it is the snapshot for the slots from here to `last`
  double unit = 1;            // of the channel

  // A word holds the real parts of two anchors, or their imaginary parts, as 16-bit integers.
  W* const words;                     // (subbands, tones, rx, places, pairs of anchors, re/im)
  V* const gains;                     // (the first subband of a part, columns): what 1 stands for
  std::vector<std::int32_t> part_of;  // per subband
  static constexpr int kNowhere = -1;
  std::vector<int> place_of;  // per vector of antennas; its forecast is zero if it has none
  int places = 0;
  LinkRows error, power;  // by anchor, and in all; in units of `unit` squared
};

/// Some users' snapshots, as seen from one slot.
class Interpolation {
 public:
  Interpolation(const Geometry& geometry, Index columns);
  Interpolation(const Interpolation&) = delete;
  ~Interpolation() { release(); }

  /// Takes a snapshot over, whose `readers` count this one already, or null for nobody. It writes
  /// the error of each link.
  void set(Index column, const Snapshot* snapshot, std::int64_t slot, double gain,
           double* error) noexcept;
  void release() noexcept;

  /// As `ChannelSource` has them.
  void read(Index subband, AntennaRun wanted, std::complex<float>* out,
            Upcoming upcoming) const noexcept;
  Upcoming memory_of(Index first, Index count) const noexcept;

 private:
  static constexpr Index kMostFetched = 4;  // subbands, which is as many as a pack has

  struct Column {
    const Snapshot* snapshot = nullptr;
    std::int32_t weights[kMostAnchors / 2] = {};  // in pairs, as the anchors are
    float gain = 0;
    // The snapshot's, which would be a cache miss away for each subband.
    const W* words = nullptr;
    const V* gains = nullptr;
    const std::int32_t* part_of = nullptr;  // null if there is one part
    const int* place_of = nullptr;
    int anchors = 0, places = 0;
  };

  template <int Pairs>
  void read_user(const Column& user, Index subband, AntennaRun wanted, float* out,
                 Prefetch& upcoming) const noexcept;

  const Geometry& geometry_;
  std::vector<Column> columns_;
  std::vector<Piece> pieces_;  // (subbands, columns)
};

}  // namespace cobeam::tracking
