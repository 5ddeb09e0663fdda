// The channel that is expected in one slot, held as filters on the stored soundings.
#pragma once

#include "model/channel_source.hpp"
#include "tracking/sounding_store.hpp"

namespace cobeam {

inline constexpr Index kNobody = -1;

/// Each of its *columns* holds one of the tracker's users, or zeros. It stays right until some
/// subband of one of them has been sounded twice more.
class Forecast final : public ChannelSource {
 public:
  /// `problem` is the tracker's. It must outlive the forecast, as must `store`.
  Forecast(const Problem& problem, const SoundingStore& store, Index columns)
      : error(columns * problem.transmitters()),
        store_(store),
        columns_(columns),
        entries_(problem.channel_entries() / problem.users * columns),
        of_cell_(problem.subbands * columns),
        filters_(problem.subbands * columns * store.filter_size(), Pages::kSmall),
        pieces_(kMostFetched * columns) {}

  /// Makes it a *sketch*, which is quicker to renew: it can be read only on these subbands, and its
  /// filters may come from a model that is a little out of date. They must outlive it.
  void sketch_only(std::span<const Index> subbands) noexcept { sketched_ = subbands; }
  bool is_sketch() const noexcept { return !sketched_.empty(); }

  /// Says whose soundings are worth fetching ahead: a user or kNobody for each column.
  void set_users(std::span<const Index> users) noexcept {
    heard_ = 0;
    for (Index later = 0; later < kMostFetched; ++later)
      for (const Index user : users)
        if (user != kNobody) pieces_[heard_++] = store_.piece_of(later, user);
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

  std::vector<double> error;  // (columns, transmitters): the variance of each entry's error

 private:
  static constexpr Index kMostFetched = 4;  // subbands, which is as many as a pack has

  const SoundingStore& store_;
  const Index columns_, entries_;                   // the last of one subband
  std::vector<SoundingStore::UserFilter> of_cell_;  // (subbands, columns)
  Buffer<std::int32_t> filters_;  // the same, but only the first subband of a band has one
  std::vector<Piece> pieces_;     // (subbands, the columns that hold a user)
  Index heard_ = 0;               // how many of those there are
  std::span<const Index> sketched_;
};

}  // namespace cobeam
