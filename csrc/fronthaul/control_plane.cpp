#include "fronthaul/control_plane.hpp"

#include <algorithm>

#include "fronthaul/words.hpp"

namespace cobeam::fronthaul {
namespace {

constexpr Index kEaxcAt = 6, kSequenceAt = 8, kTimeAt = 11;  // bytes after the Ethertype's first
constexpr Index kAddressBytes = 12, kTagBytes = 4;
constexpr std::uint64_t kSubframes = 10;  // of a frame
constexpr int kUsualBits = 9;             // compiled apart, so that every shift is a constant

constexpr int kChunkWords = kChunkBytes / 4;

struct ReversedBytes {
  static constexpr int at(int byte) { return byte ^ 3; }
};

COBEAM_INLINE Words big_endian(Words x) noexcept {
#if defined(__AVX2__) || defined(__aarch64__)
  const auto bytes = reinterpret_cast<Vector<Byte, kWideBytes>>(x);
  return reinterpret_cast<Words>(shuffle<ReversedBytes>(bytes, bytes));
#else
  x = x << 16 | x >> 16;
  return (x & 0x00FF00FF) << 8 | (x >> 8 & 0x00FF00FF);
#endif
}

/// Within each four lanes, takes `Run` lanes of a and of b in turn, from their low or high half.
template <int Run, int Half>
struct Interleaved {
  static constexpr int at(int lane) {
    const int place = lane % 4, is_second = place / Run % 2;
    return is_second * kLayerLanes + lane - place + 2 * Half + (Run == 1 ? place / 2 : place % 2);
  }
};

/// Stores only the first `bytes` of each chunk. It is apart so that the others stay in registers.
[[gnu::noinline]] void scatter_end(Words first, Words second, Words third, Words fourth,
                                   Byte* const* frames, Index at, Index bytes) noexcept {
  const Words chunks[] = {first, second, third, fourth};
  for (int lane = 0; lane < kLayerLanes; ++lane) {
    const Byte* vector = reinterpret_cast<const Byte*>(&chunks[lane % 4]);
    std::memcpy(frames[lane] + at, vector + lane / 4 * kChunkBytes, bytes);
  }
}

/// Stores lane l of the four words side by side at frames[l] + at, but nothing from `size` on.
COBEAM_INLINE void scatter(const Words (&words)[kChunkWords], Byte* const* frames, Index at,
                           Index size) noexcept {
  const Words low = shuffle<Interleaved<1, 0>>(words[0], words[1]);
  const Words high = shuffle<Interleaved<1, 1>>(words[0], words[1]);
  const Words next_low = shuffle<Interleaved<1, 0>>(words[2], words[3]);
  const Words next_high = shuffle<Interleaved<1, 1>>(words[2], words[3]);
  // Lane l's chunk is chunk l / 4 of vector l % 4.
  const Words chunks[] = {
      shuffle<Interleaved<2, 0>>(low, next_low), shuffle<Interleaved<2, 1>>(low, next_low),
      shuffle<Interleaved<2, 0>>(high, next_high), shuffle<Interleaved<2, 1>>(high, next_high)};
  if (at + kChunkBytes <= size) [[likely]] {
    COBEAM_UNROLL
    for (int lane = 0; lane < kLayerLanes; ++lane) {
      const Words vector = chunks[lane % 4];
      const Byte* chunk = reinterpret_cast<const Byte*>(&vector) + lane / 4 * kChunkBytes;
      std::memcpy(frames[lane] + at, chunk, kChunkBytes);
    }
  } else {
    scatter_end(chunks[0], chunks[1], chunks[2], chunks[3], frames, at, size - at);
  }
}

/// The frame in 8 bits, the subframe in 4, the slot in 6, and the first symbol in 6.
std::array<Byte, 3> time_of(std::uint64_t slot, std::uint64_t slots_per_subframe) noexcept {
  const std::uint64_t subframes = slot / slots_per_subframe;
  const std::uint64_t rest = subframes % kSubframes << 12 | slot % slots_per_subframe << 6;
  return {static_cast<Byte>(subframes / kSubframes), static_cast<Byte>(rest >> 8),
          static_cast<Byte>(rest)};
}

}  // namespace

ControlPlane::ControlPlane(int extension, int bits, std::vector<RadioUnit> units)
    : extension_(extension),
      bits_(bits),
      units_(std::move(units)),
      layouts_(units_.size()),
      numbering_(units_.size()),
      pending_(units_.size()) {}

void ControlPlane::set_layout(Index station, Index subbands,
                              std::shared_ptr<const FrameLayout> layout) {
  auto& own = layouts_.at(station);
  if (std::ssize(own) <= subbands) own.resize(subbands + 1);
  if (std::ssize(discarded_) < layout->size()) discarded_.resize(layout->size());
  own[subbands] = std::move(layout);
}

const FrameLayout* ControlPlane::layout(Index station, Index subbands) const noexcept {
  const auto& own = layouts_[station];
  return subbands < std::ssize(own) ? own[subbands].get() : nullptr;
}

/// Each lane strings its layer's fields together, most significant bit first:
///
///   extension 11:  exponent (8 bits), beam (16), mantissas
///   extension 1:   beam (16), the extension's head (24), exponent (8), mantissas
///
/// A chunk runs on past the mantissas with the layout's own bytes, so bundles go in rising order,
/// and the frames' heads are filled in afterwards.
template <int Extension, int Antennas, int Bits>
void ControlPlane::write_bundles(const Codes& codes, Index group, const FrameLayout& layout,
                                 const Targets& targets) noexcept {
  const Index antennas = Antennas ? Antennas : codes.antennas, subbands = codes.subbands;
  const Index size = layout.size(), bundles = std::ssize(layout.bundles);
  const Byte* const bytes = layout.bytes();
  const Index* const places = layout.bundles.data();
  const std::uint32_t* const pairs = codes.pairs + group * subbands * antennas * kLayerLanes;
  const std::uint32_t* const exponents = codes.exponents + group * subbands * kLayerLanes;
  const Words first_beam = Words{} + static_cast<std::uint32_t>(units_[codes.station].first_beam);
  const Words ring = Words{} + static_cast<std::uint32_t>(units_[codes.station].beam_ids);
  constexpr Index kLead = Extension == 1 ? 48 : 24;  // bits before the mantissas
  const Index width = 2 * (Bits ? Bits : bits_);
  const Index chunks = divide_up(kLead + antennas * width, 8 * kChunkBytes);
  Words turn = load_words(targets.beam);
  for (Index bundle = 0; bundle < bundles; ++bundle) {
    const Index f = std::min(bundle, subbands - 1);  // the carrier's odd end takes the last's beams
    const Words exponent = load_words(exponents + f * kLayerLanes), beam = first_beam + turn;
    turn = turn + 1 == ring ? Words{} : turn + 1;
    const std::uint32_t* const own = pairs + f * antennas * kLayerLanes;

    Index antenna = 0;
    Index spare = -kLead - width;  // bits from the end of that antenna's pair to the word's end
    const auto next_word = [&](Words word) COBEAM_INLINE_LAMBDA {
      for (spare += 32; antenna < antennas && spare >= 0; ++antenna, spare -= width)
        word |= load_words(own + antenna * kLayerLanes) << static_cast<int>(spare);
      if (antenna < antennas && spare > -width)  // the pair runs on into the next word
        word |= load_words(own + antenna * kLayerLanes) >> static_cast<int>(-spare);
      return word;
    };
    Words lead[] = {exponent << 24 | beam << 8, Words{}};
    if constexpr (Extension == 1) {
      lead[0] = beam << 16;
      lead[1] = exponent << 16;
    }
    for (Index chunk = 0, at = places[bundle]; chunk < chunks; ++chunk, at += kChunkBytes) {
      Words words[kChunkWords];
      COBEAM_UNROLL
      for (int w = 0; w < kChunkWords; ++w) {
        std::uint32_t fixed;
        std::memcpy(&fixed, bytes + at + sizeof fixed * w, sizeof fixed);
        words[w] = big_endian(next_word(chunk == 0 && w < 2 ? lead[w] : Words{})) | fixed;
      }
      scatter(words, targets.frames, at, size);
    }
  }
}

void ControlPlane::write(const Codes& codes, std::uint64_t slot, Payload& payload) noexcept {
  const RadioUnit& unit = units_[codes.station];
  const FrameLayout& frames = *layout(codes.station, codes.subbands);
  const Index size = frames.size(), bundles = std::ssize(frames.bundles);
  const Index sent = std::count(codes.is_sent, codes.is_sent + codes.layers, true);
  const bool has_list = !unit.eaxc.empty();
  if (has_list && sent > std::ssize(unit.eaxc))
    payload.refusal = "a station has more layers to send than its radio unit lists in eaxc";
  if (sent * bundles > unit.beam_ids)
    payload.refusal = "a station has more beams in a slot than its radio unit's beam_ids span";
  Byte* out = payload.extend(sent * size);
  if (payload.refusal) return;

  Numbering& numbering = pending_[codes.station] = numbering_[codes.station];
  const std::array<Byte, 3> time = time_of(slot, slots_per_subframe_);
  const Index ethernet = std::ssize(unit.ethernet);
  Index rank = 0;  // among the layers that are sent
  for (Index first = 0; first < codes.layers; first += kLayerLanes) {
    const bool* is_sent = codes.is_sent + first;
    if (std::count(is_sent, is_sent + kLayerLanes, true) == 0) continue;
    Targets targets;
    for (int lane = 0; lane < kLayerLanes; ++lane) {
      targets.frames[lane] = is_sent[lane] ? out : discarded_.data();
      targets.beam[lane] = numbering.beam;
      if (!is_sent[lane]) continue;
      std::memcpy(out, frames.bytes(), size);
      out += size;
      const Index next = numbering.beam + bundles;
      numbering.beam = next < unit.beam_ids ? next : next - unit.beam_ids;
    }
    if (extension_ == 1)
      write_bundles<1>(codes, first / kLayerLanes, frames, targets);
    else if (codes.antennas == kUsualAntennas && bits_ == kUsualBits)
      write_bundles<11, kUsualAntennas, kUsualBits>(codes, first / kLayerLanes, frames, targets);
    else
      write_bundles<11>(codes, first / kLayerLanes, frames, targets);

    for (int lane = 0; lane < kLayerLanes; ++lane) {
      if (!is_sent[lane]) continue;
      const Index layer = first + lane, port = has_list ? rank++ : layer;
      const Index eaxc = has_list ? unit.eaxc[port] : layer;
      const std::uint16_t names[] = {static_cast<std::uint16_t>(codes.station),
                                     static_cast<std::uint16_t>(layer)};
      for (const Index label : frames.labels) {
        std::memcpy(targets.frames[lane] + label, names, sizeof names);
        Byte* const frame = targets.frames[lane] + label + sizeof(Label);
        std::memcpy(frame, unit.ethernet.data(), kAddressBytes);
        if (ethernet > kAddressBytes)
          std::memcpy(frame + kAddressBytes, &unit.ethernet[kAddressBytes], kTagBytes);
        Byte* const head = frame + ethernet;
        head[kEaxcAt] = static_cast<Byte>(eaxc >> 8);
        head[kEaxcAt + 1] = static_cast<Byte>(eaxc);
        head[kSequenceAt] = numbering.sequence[port]++;
        std::memcpy(head + kTimeAt, time.data(), time.size());
      }
    }
  }
}

}  // namespace cobeam::fronthaul
