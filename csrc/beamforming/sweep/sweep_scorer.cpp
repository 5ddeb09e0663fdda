#include "beamforming/sweep/sweep_scorer.hpp"

#include <numbers>
#include <numeric>

namespace cobeam {
namespace {

// A product of 1 + SINR is turned into a logarithm before it can overflow.
constexpr double kLargestProduct = 1e220;
constexpr Index kPacksAtOnce = 12;  // between two looks at it

}  // namespace

SweepScorer::SweepScorer(const Problem& network, const PhaseErrors& errors,
                         const CellLayout& layout, Receivers* receivers, int threads)
    : network_(network),
      layout_(layout),
      receivers_(receivers),
      sent_(threads, std::vector<double>(network.transmitters())),
      measured_(receivers ? 0 : 1, layout),
      excess_(layout.pack_cells()),
      nats_(excess_.size()) {
  sources_.reserve(network.transmitters() + 1);
  for (int thread = 0; thread < threads; ++thread) amplitudes_.emplace_back(network, &errors);
  for (const double noise : network.noise) user_scale_.push_back(1 / std::sqrt(noise));
}

bool SweepScorer::measure(int thread, const Slot& slot, Index subband, Channel h, Channel precoder,
                          bool exact, const std::array<Upcoming, 3>& upcoming) noexcept {
  const bool finite = (!exact && amplitudes_[thread].suits_single(h, precoder) &&
                       measure_in<float>(thread, slot, subband, h, precoder, upcoming)) ||
                      measure_in<double>(thread, slot, subband, h, precoder, upcoming);
  if (finite && slot.error) add_error(thread, slot, subband, precoder);
  return finite;
}

template <class T>
bool SweepScorer::measure_in(int thread, const Slot& slot, Index subband, Channel h,
                             Channel precoder, const std::array<Upcoming, 3>& upcoming) noexcept {
  double power = 0;
  for (Index t = 0, tone = subband * network_.tones; t < network_.tones; ++t, ++tone) {
    if (receivers_) {
      receivers_->clear(tone);
    } else {
      const Delivered to = measured_[0].on_tone(t);
      for (Index k = 0; k < network_.users; ++k)
        to.signal[layout_.cell(subband, k)] = to.interference[layout_.cell(subband, k)] = 0;
    }
    amplitudes_[thread].for_each_group<T>(
        h.from(t * network_.tone_entries()), precoder,
        t == 0 ? upcoming : std::array<Upcoming, 3>{}, [&](Rows<std::complex<T>> y) {
          power +=
              receivers_ ? receivers_->add(thread, slot, tone, y) : add_powers(slot, subband, t, y);
        });
  }
  return power < kInfinity;
}

/// Each user hears its links' errors times their transmitters' power.
void SweepScorer::add_error(int thread, const Slot& slot, Index subband,
                            Channel precoder) noexcept {
  const Index row = 2 * network_.users * network_.streams, transmitters = network_.transmitters();
  std::vector<double>& sent = sent_[thread];
  precoder.reals([&](const auto* reals) {
    for (Index b = 0; b < transmitters; ++b)
      sent[b] = sum_of_squares(reals + network_.first_antenna[b] * row, network_.antennas(b) * row);
  });
  for (Index k = 0; k < network_.users; ++k) {
    if (slot.leaves_out(k)) continue;
    const double heard =
        std::inner_product(sent.begin(), sent.end(), slot.error + k * transmitters, 0.0) /
        network_.noise[k];
    for (Index t = 0; t < network_.tones; ++t) {
      if (receivers_)
        receivers_->add_white(subband * network_.tones + t, k, heard);
      else
        measured_[0].on_tone(t).interference[layout_.cell(subband, k)] += heard;
    }
  }
}

template <class T>
double SweepScorer::add_powers(const Slot& slot, Index subband, Index tone,
                               Rows<std::complex<T>> amplitudes) noexcept {
  using V = Vector<T, kWideBytes / sizeof(T)>;
  const Delivered to = measured_[0].on_tone(tone);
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
    V sum{};
    for (Index i = 0; i < 2 * amplitudes.stride; i += kLanes<V>) {
      const V x = load<V>(row + i) * scale;
      sum += x * x;
    }
    if constexpr (kLanes<V> >= 8) sum += swap_lanes<4>(sum);
    if constexpr (kLanes<V> >= 4) sum += swap_lanes<2>(sum);
    power += to.interference[first + k * step] += sum[0] + sum[1];
  }
  return power;
}

/// Multiplies `excess_`, which is the product of 1 + SINR less 1 and so exact also at low SINR, by
/// those of the packs between two cells.
void SweepScorer::multiply_in(std::span<const Source> sources, Index first, Index end) noexcept {
  using V = Vector<double, kWideBytes == 16 ? 2 : 4>;  // a pack has a multiple of that
  const Index width = layout_.pack_cells();
  const auto sinr_at = [&](Index cell) {
    V signal = sources[0].factor * load<V>(sources[0].cells.signal + cell);
    V disturbance = 1 + sources[0].factor * load<V>(sources[0].cells.interference + cell);
#pragma GCC unroll 1
    for (const Source& source : sources.subspan(1)) {
      signal += source.factor * load<V>(source.cells.signal + cell);
      disturbance += source.factor * load<V>(source.cells.interference + cell);
    }
    return signal / disturbance;
  };
  for (; first < end; first += kPacksAtOnce * width) {
    const Index stop = std::min(first + kPacksAtOnce * width, end);
    for (Index i = 0; i < width; i += kLanes<V>) {
      V excess = load<V>(&excess_[i]);
      for (Index cell = first + i; cell < stop; cell += width) {
        const V sinr = sinr_at(cell);
        excess = excess * (1 + sinr) + sinr;
      }
      if (!all_lanes(excess < kLargestProduct)) {
        const bool overflowed = !all_lanes(excess < kInfinity);
        for (int l = 0; l < kLanes<V>; ++l) {
          nats_[i + l] += std::log1p(overflowed ? excess_[i + l] : excess[l]);
          for (Index cell = first + i; overflowed && cell < stop; cell += width)
            nats_[i + l] += std::log1p(sinr_at(cell)[l]);
        }
        excess = V{};
      }
      store(&excess_[i], excess);
    }
  }
}

void SweepScorer::stream_rates(Deliveries& groups, const SentPower& sent, const Delivered* outside,
                               std::span<const std::uint8_t> measured,
                               std::span<double> rates) noexcept {
  const Index block_cells = layout_.block_subbands * layout_.padded_users;
  const Index blocks = std::ssize(sent.boost);
  const auto is_measured = [&](Index block) { return !measured.empty() && measured[block]; };
  std::fill(excess_.begin(), excess_.end(), 0.0);
  std::fill(nats_.begin(), nats_.end(), 0.0);
  for (Index block = 0, end = 0; block < blocks; block = end) {
    do ++end;
    while (end < blocks && sent.boost[end] == sent.boost[block] &&
           is_measured(end) == is_measured(block));
    for (Index t = 0; t < layout_.tones; ++t) {
      sources_.clear();
      if (outside) sources_.push_back({*outside, 1});
      if (is_measured(block)) sources_.push_back({measured_[0].on_tone(t), 1});
      for (Index g = 0; g < std::ssize(sent.scale) && !is_measured(block); ++g)
        sources_.push_back(
            {groups[g].on_tone(t), sent.scale[g] * sent.boost[block] * sent.headroom});
      if (!sources_.empty())
        multiply_in(sources_, block * block_cells, std::min(end * block_cells, layout_.cells()));
    }
  }
  const Index live = std::min(layout_.pack_subbands, layout_.subbands);
  for (Index k = 0; k < std::ssize(rates); ++k) {
    double nats = 0;
    for (Index f = 0; f < live; ++f)
      nats += nats_[layout_.cell(f, k)] + std::log1p(excess_[layout_.cell(f, k)]);
    rates[k] = nats * std::numbers::log2e / static_cast<double>(layout_.subbands * layout_.tones);
  }
}

}  // namespace cobeam
