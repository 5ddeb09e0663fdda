#include "slot/method.hpp"

#include "kernels/interleaved.hpp"

namespace cobeam {

bool Slot::is_finite(const Problem& problem, Index first, Index count) const noexcept {
  const Index length = 2 * problem.rx * problem.antennas();
  const bool all = std::find(left_out.begin(), left_out.end(), 1) == left_out.end();
  return h.from(first * problem.channel_entries()).reals([&](const auto* reals) {
    if (all) return all_within(reals, count * problem.users * length, kInfinity);
    for (Index cell = 0; cell < count * problem.users; ++cell)
      if (!left_out[cell % problem.users] && !all_within(reals + cell * length, length, kInfinity))
        return false;
    return true;
  });
}

}  // namespace cobeam
