// O-RAN control-plane frames that carry beam weights in section extension 1 or 11.
#pragma once

#include <array>
#include <memory>
#include <string_view>
#include <vector>

#include "fronthaul/codes.hpp"

namespace cobeam::fronthaul {

inline constexpr Index kMostLayers = 256;
inline constexpr int kChunkBytes = 16;  // of a layer, that are stored at once

/// The labelled frames of one layer at one radio unit, with zeros for all that can change.
class FrameLayout {
 public:
  explicit FrameLayout(std::string_view bytes) : padded_(bytes.size() + kChunkBytes) {
    std::memcpy(padded_.data(), bytes.data(), bytes.size());
  }

  /// A chunk may be read from any of them.
  const Byte* bytes() const noexcept { return padded_.data(); }
  Index size() const noexcept { return std::ssize(padded_) - kChunkBytes; }

  std::vector<Index> labels;   ///< per frame, where its label is
  std::vector<Index> bundles;  ///< per bundle, where the first of its exponent and its beam is

 private:
  std::vector<Byte> padded_;
};

struct RadioUnit {
  std::vector<Byte> ethernet;       ///< the header up to the Ethertype
  std::vector<std::uint16_t> eaxc;  ///< that a slot's layers take in order; if none, their numbers
  Index first_beam, beam_ids;       ///< the ring of identifiers, and its length
};

/// What a radio unit's next frames are numbered with.
struct Numbering {
  std::uint16_t beam = 0;                    ///< counted from the first
  std::array<Byte, kMostLayers> sequence{};  ///< per eAxC
};

class ControlPlane {
 public:
  ControlPlane(int extension, int bits, std::vector<RadioUnit> units);

  void set_slots_per_subframe(Index slots) noexcept { slots_per_subframe_ = slots; }

  /// Gives a station its frames for precoders of so many subbands.
  void set_layout(Index station, Index subbands, std::shared_ptr<const FrameLayout> layout);
  /// Null if it has none.
  const FrameLayout* layout(Index station, Index subbands) const noexcept;

  /// Appends the frames of the layers that are sent. Their numbers are used up only by `commit`,
  /// which follows a `write` for every station.
  void write(const Codes& codes, std::uint64_t slot, Payload& payload) noexcept;
  void commit() noexcept { numbering_.swap(pending_); }

  std::vector<Numbering>& numbering() noexcept { return numbering_; }

 private:
  /// The frames of each layer of a group, and the first beam of each, counted within the ring.
  struct Targets {
    Byte* frames[kMostLanes];
    std::uint32_t beam[kMostLanes];
  };

  /// `Antennas` and `Bits` are those of the codes, or 0 if they are not known when compiling.
  template <int Extension, int Antennas = 0, int Bits = 0>
  void write_bundles(const Codes& codes, Index group, const FrameLayout& layout,
                     const Targets& targets) noexcept;

  int extension_, bits_;
  Index slots_per_subframe_ = 1;
  std::vector<RadioUnit> units_;
  std::vector<std::vector<std::shared_ptr<const FrameLayout>>> layouts_;  // (stations, subbands)
  std::vector<Numbering> numbering_, pending_;
  std::vector<Byte> discarded_;  // takes the bundles of lanes whose layer is not sent
};

}  // namespace cobeam::fronthaul
