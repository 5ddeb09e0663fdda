#include "beamforming/sweep/precoder_store.hpp"

#include "kernels/interleaved.hpp"

namespace cobeam {

Amplitudes::Amplitudes(const Problem& problem) : amplitude_(problem.transmitters()) {}

void Amplitudes::set(const Problem& problem, const std::vector<Group>& groups,
                     std::span<const double> scale, double headroom) noexcept {
  for (std::size_t g = 0; g < groups.size(); ++g)
    for (const Index b : groups[g].transmitters)
      amplitude_[b] = std::sqrt(scale[g] * headroom * problem.budget[b]);
}

void Amplitudes::apply(const Problem& problem, Channel from, Index count, double boost, Precoder to,
                       const std::array<Upcoming, 3>& upcoming) const noexcept {
  Prefetch streams[] = {Prefetch(upcoming[0]), Prefetch(upcoming[1]), Prefetch(upcoming[2])};
  const std::span<Prefetch> ahead(streams, upcoming[0].bytes > 0 ? 3 : 0);
  const Index row = 2 * problem.users, length = problem.antennas() * row;
  from.reals([&](const auto* beams) {
    to.reals([&](auto* out) {
      // Neighbours with the same amplitude are copied in one go.
      for (Index b = 0, end = 0; b < problem.transmitters(); b = end) {
        do ++end;
        while (end < problem.transmitters() && amplitude_[end] == amplitude_[b]);
        const Index first = problem.first_antenna[b] * row;
        const Index reals = problem.first_antenna[end] * row - first;
        const Index together = reals == length ? count : 1;
        for (Index at = first; at < count * length; at += together * length)
          copy_scaled(beams + at, together * reals, boost * amplitude_[b], out + at, ahead);
      }
    });
  });
}

PrecoderStore::PrecoderStore(const Problem& problem, const CellLayout& layout, bool is_double)
    : problem_(problem),
      layout_(layout),
      blocks_(layout.blocks()),
      entries_(problem.precoder_entries()),
      is_double_(is_double),
      beams_(2 * layout.subbands * entries_ * (is_double ? 16 : 8)),
      loads_(2 * blocks_ * problem.transmitters()),
      best_half_(blocks_) {}

void PrecoderStore::silence(Index block, std::span<const double> weights) noexcept {
  double* const loads = load(block, kBest);
  std::fill_n(loads, problem_.transmitters(), 0.0);
  beams(block, layout_.first_subband(block), kBest).reals([&](auto* entry) {
    for (Index f = layout_.first_subband(block); f < layout_.end_subband(block); ++f)
      for (Index b = 0; b < problem_.transmitters(); ++b) {
        Vector<double, 2> power{};
        for (Index m = 0; m < problem_.antennas(b); ++m)
          for (Index k = 0; k < problem_.users; ++k, entry += 2) {
            if (weights[k] == 0) entry[0] = entry[1] = 0;
            const auto z = cobeam::load<Vector<double, 2>>(entry);
            power += z * z;
          }
        loads[b] += sum_lanes(power);
      }
  });
}

}  // namespace cobeam
