#include "beamforming/sweep_scorer.hpp"

#include <numbers>

namespace cobeam {
namespace {

// A product of 1 + SINR is turned into a logarithm before it can overflow.
constexpr double kLargestProduct = 1e100, kLargestSinr = 1e200;

}  // namespace

SweepScorer::SweepScorer(const Problem& network, const CellLayout& layout, Receivers* receivers,
                         int threads)
    : network_(network),
      layout_(layout),
      receivers_(receivers),
      measured_(receivers ? 0 : 1, layout),
      excess_(layout.pack_cells()),
      nats_(excess_.size()) {
  for (int thread = 0; thread < threads; ++thread) amplitudes_.emplace_back(network);
  for (const double noise : network.noise) user_scale_.push_back(1 / std::sqrt(noise));
}

bool SweepScorer::measure(int thread, const Slot& slot, Index subband, Channel precoder, bool exact,
                          const std::array<Upcoming, 3>& upcoming) noexcept {
  return (!exact && amplitudes_[thread].suits_single(slot.h, precoder) &&
          measure_in<float>(thread, slot, subband, precoder, upcoming)) ||
         measure_in<double>(thread, slot, subband, precoder, upcoming);
}

template <class T>
bool SweepScorer::measure_in(int thread, const Slot& slot, Index subband, Channel precoder,
                             const std::array<Upcoming, 3>& upcoming) noexcept {
  if (receivers_) {
    receivers_->clear(subband);
  } else {
    const Delivered to = measured_[0];
    for (Index k = 0; k < network_.users; ++k)
      to.signal[layout_.cell(subband, k)] = to.interference[layout_.cell(subband, k)] = 0;
  }
  double power = 0;
  const Channel h = slot.h.from(subband * network_.channel_entries());
  amplitudes_[thread].for_each_group<T>(h, precoder, upcoming, [&](Rows<std::complex<T>> y) {
    power += receivers_ ? receivers_->add(thread, slot, subband, y) : add_powers(slot, subband, y);
  });
  return power < kInfinity;
}

template <class T>
double SweepScorer::add_powers(const Slot& slot, Index subband,
                               Rows<std::complex<T>> amplitudes) noexcept {
  using V = Vector<T, 16 / sizeof(T)>;
  const Delivered to = measured_[0];
  const Index users = network_.users, first = layout_.cell(subband, 0),
              step = layout_.pack_subbands;
  double power = 0;
  for (Index k = 0; k < users; ++k) {
    const Complex own = std::exchange(amplitudes.data[k * amplitudes.stride + k], {});
    if (!slot.leaves_out(k)) power += to.signal[first + k * step] += squared(own * user_scale_[k]);
  }
  for (Index k = 0; k < users; ++k) {
    if (slot.leaves_out(k)) continue;
    const T* row = reinterpret_cast<const T*>(amplitudes.data + k * amplitudes.stride);
    const V scale = splat<V>(user_scale_[k]);
    V even{}, odd{};
    for (Index i = 0; i < 2 * amplitudes.stride; i += 2 * kLanes<V>) {
      const V x = load<V>(row + i) * scale, y = load<V>(row + i + kLanes<V>) * scale;
      even += x * x;
      odd += y * y;
    }
    V sum = even + odd;
    if constexpr (kLanes<V> == 4) sum += swap_lanes<2>(sum);
    power += to.interference[first + k * step] += sum[0] + sum[1];
  }
  return power;
}

void SweepScorer::stream_rates(Deliveries& groups, const SentPower& sent, const Delivered* outside,
                               std::span<const std::uint8_t> measured,
                               std::span<double> rates) noexcept {
  using V = Vector<double, kWideBytes == 16 ? 2 : 4>;  // a pack has a multiple of that
  const Index width = layout_.pack_cells(), sources = std::ssize(sent.scale);
  const Index block_cells = layout_.block_subbands * layout_.padded_users;
  const Index cells = layout_.cells();
  // excess = the product of 1 + SINR over the packs, less 1, which is exact also at low SINR.
  double* const excess = excess_.data();
  std::fill_n(excess, width, 0.0);
  std::fill(nats_.begin(), nats_.end(), 0.0);
  for (Index block = 0, pack = 0; pack < cells; ++block) {
    const bool is_measured = !measured.empty() && measured[block];
    const double boost = sent.boost[block] * sent.headroom;
    for (const Index end = std::min(pack + block_cells, cells); pack < end; pack += width) {
      V largest{};
      for (Index i = 0; i < width; i += kLanes<V>) {
        V signal{}, disturbance = splat<V>(1);
        const auto add = [&](Delivered part, double factor) {
          signal += factor * load<V>(part.signal + pack + i);
          disturbance += factor * load<V>(part.interference + pack + i);
        };
        if (outside) add(*outside, 1);
        if (is_measured) add(measured_[0], 1);
        for (Index g = 0; g < sources && !is_measured; ++g) add(groups[g], sent.scale[g] * boost);
        const V sinr = at_most(signal / disturbance, splat<V>(kLargestSinr));
        const V product = load<V>(excess + i) * (1 + sinr) + sinr;
        store(excess + i, product);
        largest = at_least(largest, product);
      }
      if (all_lanes(largest < kLargestProduct)) continue;
      for (Index i = 0; i < width; ++i) nats_[i] += std::log1p(std::exchange(excess[i], 0));
    }
  }
  const Index live = std::min(layout_.pack_subbands, layout_.subbands);
  for (Index k = 0; k < std::ssize(rates); ++k) {
    double nats = 0;
    for (Index f = 0; f < live; ++f)
      nats += nats_[layout_.cell(f, k)] + std::log1p(excess[layout_.cell(f, k)]);
    rates[k] = nats * std::numbers::log2e / static_cast<double>(layout_.subbands);
  }
}

}  // namespace cobeam
