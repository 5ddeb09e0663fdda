// Multiplies a serving set's beams out, and stores them in the caller's layout.
#pragma once

#include "beamforming/former/antenna_factors.hpp"
#include "beamforming/former/beam_former.hpp"
#include "beamforming/former/set_tables.hpp"
#include "kernels/beam_product.hpp"
#include "kernels/transpose.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

/// The beams are G^H X over the first `rows`. Without an X, G holds the beams themselves.
template <class V>
struct BeamFactors {
  ByPanel<WithSum<V>> g;
  ByPanel<Mixture<V>> x = {};
  Index rows = 0;
};

template <class P>
class BeamWriter {
  using T = typename P::Real;
  using V = typename P::V;
  static constexpr int N = kLanes<V>, U = P::kUsers;

 public:
  BeamWriter(const Problem& problem, Index most_bins)
      : problem_(problem),
        row_reals_(2 * problem.users),
        subband_reals_(2 * problem.precoder_entries()),
        gain_(problem),
        out_amplitude_(problem.antennas()),
        energy_(round_up(most_bins, N)),
        power_(divide_up(most_bins, N)),
        subband_power_(most_bins) {}

  /// Both arrays are per transmitter, and the second may be null.
  void prepare(const Group& group, const double* gain, const double* out_amplitude) noexcept {
    for (const Index b : group.transmitters) {
      const Index first = problem_.first_antenna[b], count = problem_.antennas(b);
      gain_.set(b, gain[b]);
      if (!out_amplitude) continue;
      const double amplitude = std::min<double>(out_amplitude[b], std::numeric_limits<T>::max());
      std::fill_n(&out_amplitude_[first], count, static_cast<T>(amplitude));
    }
  }

  /// Multiplies the gains by a factor for each transmitter and subband.
  void relieve(const ServingSet& set, const V* relief) noexcept { gain_.apply(set, relief); }

  /// Per bin, the power that it sends on each subband, if `write` was asked for that.
  const V* subband_power() const noexcept { return subband_power_.data(); }

  /// beams = gain * what the factors give, on the set's antennas and users; out =
  /// out_amplitude * beams unless it is null. Adds the power of the lanes that count to load[], or
  /// returns false if that is too much to store.
  bool write(const BeamFactors<V>& factors, const SetTables& tables, Index live, Precoder beams,
             T* out, double* load, decltype(V{} < V{}) counts, bool by_subband,
             Upcoming upcoming) noexcept {
    const auto [first, end] = tables.panels<U>();
    const Index bins = std::ssize(tables.transmitter_of_bin);
    const Index paired = first + (end - first) / P::kTilePanels * P::kTilePanels;
    Prefetch ahead(upcoming);
    const auto [g, x, rows] = factors;
    const Target target{tables, round_up(rows, kUsersAtOnce<P>), live, beams, out};
    for (Index panel = first; x.data && panel < paired; panel += P::kTilePanels)
      write_panels<P::kTilePanels>(g, x, panel, target, ahead);
    if (x.data && paired < end) write_panels<1>(g, x, paired, target, ahead);
    for (Index panel = first; !x.data && panel < end; ++panel)
      write_panels<1, false>(g, x, panel, target, ahead);

    for (Index bin = 0; by_subband && P::kSubbands > 1 && bin < bins; ++bin)
      subband_power_[bin] = P::sum_over_users(energy_[bin]);
    const T most = sizeof(T) == 4 ? 1e30 : beams.is_double ? 1e300 : 1e60;
    bool storable = true;
    Index summed = 0;
    for (; bins - summed > N / 4; summed += N) {
      V each[N];
      COBEAM_UNROLL
      for (int l = 0; l < N; ++l) {
        each[l] = counts ? energy_[summed + l] : V{};
        energy_[summed + l] = V{};
      }
      power_[summed / N] = sum_each(each);
      storable &= all_lanes(power_[summed / N] < most);
    }
    // So few bins are quicker one at a time.
    for (; summed < bins; ++summed) {
      const V energy = std::exchange(energy_[summed], V{});
      const T sum = Packing<T, N, 1>::sum_over_users(counts ? energy : V{})[0];
      power_[summed / N][summed % N] = sum;
      storable &= sum < most;
    }
    const T* power = reinterpret_cast<const T*>(power_.data());
    if (!storable) return false;
    for (Index bin = 0; by_subband && P::kSubbands == 1 && bin < bins; ++bin)
      subband_power_[bin] = power[bin] - V{};
    Index bin = 0;
    using Loads = Vector<double, kWideBytes / 8>;
    for (; bin + kLanes<Loads> <= tables.bins_in_order; bin += kLanes<Loads>)
      store(load + bin, cobeam::load<Loads>(load + bin) + cobeam::load<Loads>(power + bin));
    for (; bin < bins; ++bin) load[tables.transmitter_of_bin[bin]] += power[bin];
    return true;
  }

 private:
  struct Target {
    const SetTables& tables;
    Index rows, live;
    Precoder beams;
    T* out;
  };

  template <int Panels, bool Multiplies = true>
  [[gnu::noinline]] void write_panels(ByPanel<WithSum<V>> g, ByPanel<Mixture<V>> x, Index panel,
                                      const Target& target, Prefetch& upcoming) noexcept {
    constexpr int kAntennas = kTileVectors / Panels;
    const Index antennas = target.tables.set.antennas;
    const bool in_fours = !target.beams.is_double && target.tables.in_fours &&
                          target.live == P::kSubbands &&
                          std::ssize(target.tables.set.users) == problem_.users &&
                          (panel + Panels) * U <= problem_.users;
    Prefetch ahead = upcoming;
    for (Index first = 0; first < antennas; first += kAntennas) {
      Split<V> tile[kAntennas][Panels];
      if constexpr (Multiplies) {
        beam_tile<P, Panels>(g, x, target.rows, first, panel, ahead, tile);
      } else {
        COBEAM_UNROLL
        for (int a = 0; a < kAntennas; ++a) tile[a][0] = parts_of(g[panel][first + a]);
      }
      if (in_fours) [[likely]] {
        write_four<Panels>(tile, first, panel, target);
        if constexpr (kAntennas == 8)
          if (first + 4 < antennas) write_four<Panels>(tile + 4, first + 4, panel, target);
        continue;
      }
      Split<V> copy[kAntennas][Panels];  // so that the tile itself can stay in registers
      COBEAM_UNROLL
      for (int i = 0; i < kTileVectors; ++i)
        copy[i / Panels][i % Panels] = tile[i / Panels][i % Panels];
      const Index count = std::min<Index>(kAntennas, antennas - first);
      if (sizeof(T) == 4 || !target.beams.is_double)
        write_any<float>(copy[0], Panels, panel, first, count, target);
      else
        write_any<T>(copy[0], Panels, panel, first, count, target);
    }
    upcoming = ahead;
  }

  /// The usual case: whole vectors, stored in single precision, for four neighbouring antennas of
  /// one bin.
  template <int Panels>
  COBEAM_INLINE void write_four(const Split<V> (*tile)[Panels], Index first, Index panel,
                                const Target& target) noexcept {
    const auto [m, bin] = target.tables.antennas[first];
    const Index row = row_reals_, subband = subband_reals_, start = m * row + 2 * panel * U;
    const V gain = P::broadcast(gain_.of(m));
    V halves[4][Panels][2], energy = energy_[bin];
    float* to = static_cast<float*>(target.beams.data) + start;
    T* out = target.out;
    COBEAM_UNROLL
    for (int a = 0; a < 4; ++a, to += row) {
      COBEAM_UNROLL
      for (int c = 0; c < Panels; ++c) {
        const Split<V> beam{tile[a][c].re * gain, tile[a][c].im * gain};
        energy += beam.re * beam.re;
        energy += beam.im * beam.im;
        interleave<P>(beam, halves[a][c]);
        store_by_subband<P>(to + 2 * c * U, subband, halves[a][c][0], halves[a][c][1]);
      }
    }
    energy_[bin] = energy;
    if (!out) return;
    out += start;
    const V amplitude = out_amplitude_[m] - V{};
    COBEAM_UNROLL
    for (int a = 0; a < 4; ++a, out += row) {
      COBEAM_UNROLL
      for (int c = 0; c < Panels; ++c)
        store_by_subband<P>(out + 2 * c * U, subband, halves[a][c][0] * amplitude,
                            halves[a][c][1] * amplitude);
    }
  }

  /// For any tile: only some lanes may belong in the precoder, and they may have to be converted.
  template <class Stored>
  [[gnu::noinline]] void write_any(const Split<V>* tile, Index panels, Index panel, Index first,
                                   Index count, const Target& target) noexcept {
    const Index row = row_reals_, subband = subband_reals_, live = target.live;
    const SetTables::Antenna* antennas = &target.tables.antennas[first];
    const T *const gain = gain_.of(0), *const out_amplitude = out_amplitude_.data();
    V* const energy = energy_.data();
    for (Index c = 0; c < panels; ++c) {
      const std::uint32_t bits = target.tables.served_reals((panel + c) * U);
      Stored* const beams = static_cast<Stored*>(target.beams.data) + 2 * (panel + c) * U;
      T* const out = target.out ? target.out + 2 * (panel + c) * U : nullptr;
#pragma GCC unroll 1
      for (Index a = 0; a < count; ++a) {
        const auto [m, bin] = antennas[a];
        const Split<V> beam = scaled(tile[a * panels + c], P::broadcast(gain + m * P::kSubbands));
        energy[bin] += squared(beam);
        V halves[2];
        interleave<P>(beam, halves);
        store_some_by_subband<P>(beams + m * row, subband, halves, live, bits);
        if constexpr (sizeof(T) == 4) {
          if (!out) continue;
          for (V& half : halves) half *= out_amplitude[m];
          store_some_by_subband<P>(out + m * row, subband, halves, live, bits);
        }
      }
    }
  }

  const Problem& problem_;
  const Index row_reals_, subband_reals_;
  AntennaFactors<P> gain_;
  Buffer<T> out_amplitude_;  // per antenna
  Buffer<V> energy_;         // per bin; zero between calls
  Buffer<V> power_;          // a lane per bin
  Buffer<V> subband_power_;
};

}  // namespace cobeam
