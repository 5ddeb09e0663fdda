// The channel that is expected in one slot, held as filters on the stored soundings.
#pragma once

#include "engine/stages.hpp"
#include "tracking/sounding_store.hpp"

namespace cobeam {

class ChannelTracker;

/// It stays right until some subband of one of its users has been sounded twice more. A *sketch* is
/// quicker to renew, since its filters may come from a model that is a little out of date.
class FilterForecast final : public Forecast {
 public:
  /// `problem` and `store` are the tracker's, which must outlive the forecast.
  FilterForecast(ChannelTracker& tracker, const Problem& problem, const SoundingStore& store,
                 Index columns, std::span<const Index> sketched)
      : tracker_(tracker),
        store_(store),
        columns_(columns),
        entries_(problem.channel_entries() / problem.users * columns),
        of_cell_(problem.subbands * columns),
        filters_(problem.subbands * columns * store.filter_size(), Pages::kSmall),
        pieces_(kMostFetched * columns),
        sketched_(sketched) {
    error.resize(columns * problem.transmitters());
  }

  void renew(std::int64_t slot, std::span<const User> users,
             std::optional<UserValues> gains) override;

  bool is_sketch() const noexcept { return !sketched_.empty(); }

  /// Says whose soundings are worth fetching ahead: a user or kNobody for each column.
  void set_users(std::span<const User> users) noexcept {
    heard_ = 0;
    for (Index later = 0; later < kMostFetched; ++later)
      for (const User user : users)
        if (user != kNobody) pieces_[heard_++] = store_.piece_of(later, number(user));
    heard_ /= kMostFetched;
  }

  /// Returns the filter of a band whose subbands share a window, to be filled in.
  std::int32_t* set_band(Index column, Band band, int newest_plane) noexcept {
    std::int32_t* const filter = &filters_[(band.first * columns_ + column) * store_.filter_size()];
    const SoundingStore::UserFilter cell{filter, static_cast<std::int32_t>(band.user),
                                         newest_plane};
    for (const Index f : sketched_)
      if (f >= band.first && f < band.end) of_cell_[f * columns_ + column] = cell;
    for (Index f = band.first; f < band.end && !is_sketch(); ++f)
      of_cell_[f * columns_ + column] = cell;
    return filter;
  }

  void read(Index first, Index count, AntennaRun wanted, std::complex<float>* out,
            Upcoming upcoming) const noexcept override {
    for (Index i = 0; i < count; ++i, out += entries_)
      store_.combine(first + i, std::span(of_cell_).subspan((first + i) * columns_, columns_),
                     wanted, out, upcoming.part(i, count));
  }

  Upcoming memory_of(Index first, Index count) const noexcept override {
    return {store_.memory_of(first), 0,
            std::span(pieces_).first(std::min(count, kMostFetched) * heard_)};
  }

 private:
  static constexpr Index kMostFetched = 4;  // subbands, which is as many as a pack has

  ChannelTracker& tracker_;
  const SoundingStore& store_;
  const Index columns_, entries_;                   // the last of one subband
  std::vector<SoundingStore::UserFilter> of_cell_;  // (subbands, columns)
  Buffer<std::int32_t> filters_;  // the same, but only the first subband of a band has one
  std::vector<Piece> pieces_;     // (subbands, the columns that hold a user)
  Index heard_ = 0;               // how many of those there are
  std::span<const Index> sketched_;
};

}  // namespace cobeam
