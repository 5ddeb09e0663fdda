// The part of the cost of a beam that stays within each station (docs/equations.md, "Phase
// errors"), in the terms of serving_set_solver.hpp and model/phase_errors.hpp.
//
// What station b sends out of phase cannot be cancelled by the others. That adds a block to the
// price of its power:  B_b = I + (1 - c_b^2) G_b^H R^2 G_b = L_b L_b^H.  With G_b replaced by
// c_b G_b L_b^-H, the rest is priced as it is without phase errors.
#pragma once

#include "kernels/station_blocks.hpp"
#include "model/phase_errors.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

template <class P>
class StationWhitening {
  using T = typename P::Real;
  using V = typename P::V;
  static constexpr int U = P::kUsers;

 public:
  struct Station {
    Index antenna;  // its first, among those of the set
    Index size;
    T coherence, scatter;
    T spill;  // (1 - c_b^2) / c_b^2: the power out of phase, over that which whitened rows show
  };

  StationWhitening(const Problem& problem, const std::vector<Group>& groups)
      : StationWhitening(problem, room_for(problem, groups)) {}

  static bool suits(const Problem& problem, const ServingSet& set) noexcept {
    return set.transmitters.size() > 1 && std::ranges::all_of(set.transmitters, [&](Index b) {
             return problem.antennas(b) <= kLargestStation;
           });
  }

  /// Makes this the set that all else refers to. `errors` may have changed only if `is_new`.
  void turn_to(const ServingSet& set, const PhaseErrors& errors, bool is_new) noexcept {
    if (std::exchange(set_, &set) == &set && !is_new) return;
    stations_.clear();
    for (Index antenna = 0; const Index b : set.transmitters) {
      const double c = errors.coherence(b), scatter = errors.scatter(b);
      stations_.push_back({antenna, problem_.antennas(b), T(c), T(scatter), T(scatter / (c * c))});
      antenna += problem_.antennas(b);
    }
    batches_.clear();
    for_each_batch(problem_, set, [&](Batch batch) { batches_.push_back(batch); });
  }

  std::span<const Station> stations() const noexcept { return stations_; }
  bool all_have(Index antennas) const noexcept {
    return std::ranges::all_of(batches_, [&](const Batch& b) { return b.size == antennas; });
  }

  /// Whitens the rows of G, whose panels have the prices price(panel). Returns the largest diagonal
  /// entry of any B_b, in the lanes of some user.
  template <int Size, class Price>
  [[gnu::noinline]] V whiten(ByPanel<WithSum<V>> g, Index panels, Price price) noexcept {
    // Rounding can leave a singular matrix indefinite, by more than the I that is added.
    constexpr T kLoading = 1 + 4 * std::numeric_limits<T>::epsilon();
    V largest{};
    for (const Batch& batch : batches_) {
      const Square<V> blocks{&factors_[batch.place], batch.size};
      const ByPanel<WithSum<V>> own{g.data + stations_[batch.first].antenna, g.stride};
      add_up_blocks<P, Size>(own, {0, panels}, price, batch.count, blocks, partial_.data());
      V spill{};
      for (Index l = 0; l < batch.count * P::kSubbands; ++l)
        spill[l] = stations_[batch.first + l / P::kSubbands].spill;
      const auto is_used = P::user_numbers() < static_cast<int>(batch.count);
      for (Index i = 0; i < batch.size; ++i) {  // B_b / c_b^2
        for (Index j = 0; j <= i; ++j) blocks[i][j] = scaled(blocks[i][j], spill);
        blocks[i][i].re = blocks[i][i].re * kLoading + (1 + spill);
        largest = at_least(is_used ? blocks[i][i].re / (1 + spill) : V{}, largest);
      }
      cholesky(blocks, batch.size);
      for (Index s = 0; s < batch.count; ++s)
        for (Index panel = 0; panel < panels; ++panel)
          StationBlock<P, Size>(blocks, s).whiten(own[panel] + s * batch.size);
    }
    return largest;
  }

  /// Turns whitened beams, over c_b, into true ones. Before that it calls visit(station, block) for
  /// each, with the halved sum of their outer products, as `half_form` takes it.
  template <int Size, class Visit>
  COBEAM_INLINE void unwhiten(ByPanel<WithSum<V>> beams, PanelRange panels, Visit visit) noexcept {
    for (const Batch& batch : batches_) {
      const Square<V> sent{sent_.data(), batch.size}, blocks{&factors_[batch.place], batch.size};
      const ByPanel<WithSum<V>> own{beams.data + stations_[batch.first].antenna, beams.stride};
      add_up_blocks<P, Size>(
          own, panels, [](Index) { return T{1}; }, batch.count, sent, partial_.data());
      for (Index i = 0; i < batch.size; ++i) sent[i][i].re *= T(0.5);
      for (Index s = 0; s < batch.count; ++s) {
        visit(stations_[batch.first + s], StationBlock<P, Size>(sent, s));
        for (Index panel = panels.first; panel < panels.end; ++panel)
          StationBlock<P, Size>(blocks, s).unwhiten(own[panel] + s * batch.size);
      }
    }
  }

 private:
  struct Batch {
    Index first, count;  // of the set's stations
    Index size;          // antennas of each
    Index place;         // in `factors_`
  };
  struct Room {
    Index factors = 0, size = 0;
  };

  StationWhitening(const Problem& problem, Room room)
      : problem_(problem),
        factors_(room.factors, Pages::kSmall),
        sent_(room.size * room.size, Pages::kSmall),
        partial_(2 * room.size * U, Pages::kSmall) {
    stations_.reserve(problem.transmitters());
    batches_.reserve(problem.transmitters());
  }

  template <class Visit>
  static void for_each_batch(const Problem& problem, const ServingSet& set, Visit visit) noexcept {
    const auto size_of = [&](Index s) { return problem.antennas(set.transmitters[s]); };
    const Index stations = std::ssize(set.transmitters);
    for (Index first = 0, end = 0, place = 0; first < stations; first = end) {
      while (end < std::min(stations, first + U) && size_of(end) == size_of(first)) ++end;
      visit(Batch{first, end - first, size_of(first), place});
      place += size_of(first) * size_of(first);
    }
  }

  static Room room_for(const Problem& problem, const std::vector<Group>& groups) noexcept {
    Room room;
    for (const Group& group : groups)
      for (const ServingSet& set : group.sets)
        if (suits(problem, set))
          for_each_batch(problem, set, [&](Batch batch) {
            room = {std::max(room.factors, batch.place + batch.size * batch.size),
                    std::max(room.size, batch.size)};
          });
    return room;
  }

  const Problem& problem_;
  const ServingSet* set_ = nullptr;
  std::vector<Station> stations_;
  std::vector<Batch> batches_;
  Buffer<Split<V>> factors_;  // L_b / c_b
  Buffer<Split<V>> sent_;
  Buffer<V> partial_;
};

}  // namespace cobeam
