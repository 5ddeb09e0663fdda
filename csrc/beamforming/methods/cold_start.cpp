#include "beamforming/methods/cold_start.hpp"

#include <algorithm>
#include <numeric>

#include "kernels/complex.hpp"

namespace cobeam {
namespace {

/// A number in [0, 1) that depends only on the arguments (the SplitMix64 finaliser).
double scatter_value(int start, Index a, Index b) noexcept {
  auto x = static_cast<std::uint64_t>(start + (a << 20) + (b << 40)) * 0x9e3779b97f4a7c15;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return static_cast<double>((x ^ (x >> 31)) >> 11) * 0x1p-53;
}

}  // namespace

ColdStart::ColdStart(Sweep& sweep)
    : starts(sweep.problem().subbands),
      sweep_(sweep),
      users_(sweep.problem().users),
      groups_(std::ssize(sweep.groups())),
      reach_(groups_ * users_),
      merit_(users_),
      part_(sweep.layout().cells()),
      order_(users_) {}

void ColdStart::guess(std::vector<double>& signal) noexcept {
  const Problem& problem = sweep_.problem();
  const CellLayout& layout = sweep_.layout();
  std::fill(signal.begin(), signal.end(), 0.0);
  measure_gains(signal);
  for (Index f = 0; f < problem.subbands; ++f) {
    for (Index k = 0; k < users_; ++k) {
      const double merit = sweep_.weights()[k] * std::log1p(signal[layout.cell(f, k)]);
      // Rounded, so that users who tie keep their order whatever the units.
      merit_[k] = std::isfinite(merit) ? static_cast<float>(merit) : 0;
    }
    std::iota(order_.begin(), order_.end(), 0);
    std::sort(order_.begin(), order_.end(), [&](Index a, Index b) {
      return merit_[a] != merit_[b] ? merit_[a] > merit_[b] : a < b;
    });
    for (Index rank = 0; rank < users_; ++rank) {
      double& snr = signal[layout.cell(f, order_[rank])];
      const double keep = price_share(rank, f);
      snr = keep * snr / (1 + (1 - keep) * snr);  // scales the price snr / (1 + snr) by `keep`
    }
  }
  share_out();
}

void ColdStart::add_error(std::vector<double>& disturbance) const noexcept {
  const Problem& problem = sweep_.problem();
  for (Index k = 0; k < users_; ++k) {
    double heard = 0;
    for (const Group& group : sweep_.groups())
      for (const Index b : group.transmitters)
        heard += sweep_.error()[k * problem.transmitters() + b];
    for (Index f = 0; f < problem.subbands; ++f)
      disturbance[sweep_.layout().cell(f, k)] += heard / static_cast<double>(problem.subbands);
  }
}

double ColdStart::price_share(Index rank, Index subband) const noexcept {
  const int start = starts[subband];
  if (start == 0) return 1 - 0.2 * static_cast<double>(rank) / static_cast<double>(users_);
  if (start == 1) return rank == 0 ? 1 : 1e-6;  // the best user alone
  const double draw = scatter_value(start, rank, subband);
  return std::pow(10.0, -(start % 2 ? 8 : 3) * draw * draw);
}

/// Sets signal to the SNR from an even split of power, and reach_ to each group's part in it.
void ColdStart::measure_gains(std::vector<double>& signal) noexcept {
  const Problem& problem = sweep_.problem();
  const double beams = static_cast<double>(problem.subbands * problem.tones * users_);
  std::fill(reach_.begin(), reach_.end(), 0.0);
  for (Index f = 0; f < problem.subbands; ++f)
    sweep_.channel(f).reals([&](const auto* reals) {
      for (Index row = 0; row < problem.tones * users_; ++row) {
        const Index k = row % users_;
        if (sweep_.leaves_out(Layer{k})) continue;
        const auto* h = as_complex(reals) + row * problem.antennas();
        const double unit = 1 / (problem.noise[k] * beams);
        for (Index g = 0; g < groups_; ++g) {
          double gain = 0;
          for (const Index b : sweep_.groups()[g].transmitters) {
            if (!problem.serves(b, k)) continue;
            double norm = 0;
            for (Index m = problem.first_antenna[b]; m < problem.first_antenna[b + 1]; ++m)
              norm += squared(Complex(h[m]));
            gain += norm * problem.budget[b] * unit;
          }
          signal[sweep_.layout().cell(f, k)] += gain;
          reach_[g * users_ + k] += gain;
        }
      }
    });
}

/// Turns reach_ into the share of each user's signal that each group opens with.
void ColdStart::share_out() noexcept {
  const int start = starts.front();
  for (Index rank = 0; rank < users_; ++rank) {
    const Index k = order_[rank];
    double sum = 0;
    for (Index g = 0; g < groups_; ++g) {
      double& reach = reach_[g * users_ + k];
      const double draw = scatter_value(start, rank, -1 - g);
      sum += reach = !(reach > 0) ? 0 : start < 2 ? 1 : std::pow(10.0, -3 * draw);
    }
    for (Index g = 0; g < groups_ && sum > 0; ++g) reach_[g * users_ + k] /= sum;
  }
}

const double* ColdStart::part(Index group, const std::vector<double>& signal) noexcept {
  for (Index f = 0; f < sweep_.problem().subbands; ++f)
    for (Index k = 0; k < users_; ++k) {
      const Index cell = sweep_.layout().cell(f, k);
      part_[cell] = signal[cell] * reach_[group * users_ + k];
    }
  return part_.data();
}

}  // namespace cobeam
