// The channel that is expected in one slot, held as filters on the stored soundings.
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
        of_cell_(problem.subbands * problem.users),
        filters_(problem.subbands * problem.users * store.filter_size(), Pages::kSmall) {}

  /// Returns the filter of a band whose subbands share a window, to be filled in.
  std::int32_t* set_band(Band band, int newest_plane) noexcept {
    const Index users = problem_.users;
    std::int32_t* const filter = &filters_[(band.first * users + band.user) * store_.filter_size()];
    for (Index f = band.first; f < band.end; ++f)
      of_cell_[f * users + band.user] = {filter, newest_plane};
    return filter;
  }

  void read(Index first, Index count, AntennaRun wanted, std::complex<float>* out,
            Upcoming upcoming) const noexcept override {
    for (Index i = 0; i < count; ++i, out += problem_.channel_entries())
      store_.combine(first + i, &of_cell_[(first + i) * problem_.users], wanted, out,
                     upcoming.part(i, count));
  }

  Upcoming memory_of(Index first, Index count) const noexcept override {
    return store_.memory_of(first, count);
  }

  std::vector<double> error;  // (users, transmitters): the variance of each entry's error

 private:
  const Problem& problem_;
  const SoundingStore& store_;
  std::vector<SoundingStore::UserFilter> of_cell_;  // (subbands, users)
  Buffer<std::int32_t> filters_;  // the same, but only the first subband of a band has one
};

}  // namespace cobeam
