// The channel that is expected in one slot, held as taps on the stored soundings.
#pragma once

#include "model/channel_source.hpp"
#include "tracking/sounding_store.hpp"

namespace cobeam {

/// It stays right until some subband of some user has been sounded twice more.
class Forecast final : public ChannelSource {
 public:
  /// Both must outlive it.
  Forecast(const Problem& problem, const SoundingStore& store)
      : error(problem.users * problem.transmitters()),
        problem_(problem),
        store_(store),
        parts_(problem.subbands * problem.users),
        taps_(problem.subbands * problem.users * store.taps_size() + SoundingStore::kTapsSlack,
              Pages::kSmall) {}

  /// Returns the taps of a band whose subbands share a window, to be filled in.
  float* set_band(Band band, int newest_plane) noexcept {
    for (Index f = band.first; f < band.end; ++f)
      parts_[f * problem_.users + band.user] = {static_cast<std::uint16_t>(band.first),
                                                static_cast<std::uint16_t>(newest_plane)};
    return taps_of(band.first, band.user);
  }

  void read(Index first, Index count, AntennaRun wanted, std::complex<float>* out,
            Upcoming upcoming) const noexcept override {
    Prefetch ahead(upcoming);
    for (Index f = first; f < first + count; ++f, out += problem_.channel_entries())
      for (Index k = 0; k < problem_.users; ++k) {
        const Part part = parts_[f * problem_.users + k];
        store_.combine(f, k, part.newest_plane, taps_of(part.first, k), wanted, out, ahead);
      }
  }

  Upcoming memory_of(Index first, Index count) const noexcept override {
    return store_.memory_of(first, count);
  }

  std::vector<double> error;  // (users, transmitters): the variance of each entry's error

 private:
  struct Part {
    std::uint16_t first, newest_plane;
  };

  float* taps_of(Index first, Index user) const noexcept {
    return &taps_[(first * problem_.users + user) * store_.taps_size()];
  }

  const Problem& problem_;
  const SoundingStore& store_;
  std::vector<Part> parts_;  // (subbands, users)
  Buffer<float> taps_;       // at the first subband of each part
};

}  // namespace cobeam
