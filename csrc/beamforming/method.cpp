#include "beamforming/method.hpp"

#include "kernels/interleaved.hpp"

namespace cobeam {

bool Slot::is_finite(const Problem& problem, Index first, Index count) const noexcept {
  if (source) return true;
  const Index length = 2 * problem.rx * problem.antennas();
  const Index rows = count * problem.tones * problem.users;
  const bool all = std::find(left_out.begin(), left_out.end(), 1) == left_out.end();
  return h.from(first * problem.channel_entries()).reals([&](const auto* reals) {
    if (all) return all_within(reals, rows * length, kInfinity);
    for (Index row = 0; row < rows; ++row)
      if (!left_out[row % problem.users] && !all_within(reals + row * length, length, kInfinity))
        return false;
    return true;
  });
}

}  // namespace cobeam
