// A serving set's priced channel G = H D^-1/2, with noise and budgets as 1, ready for the kernels.
#pragma once

#include "beamforming/former/antenna_factors.hpp"
#include "beamforming/former/beam_former.hpp"
#include "kernels/intake.hpp"
#include "kernels/interleaved.hpp"
#include "kernels/tone_basis.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

template <class P>
class ChannelIntake {
  using T = typename P::Real;
  using V = typename P::V;
  static constexpr int N = kLanes<V>;
  // Scales within this factor of 1 can be multiplied in single precision.
  static constexpr double kScaleRange = sizeof(T) == 4 ? 1e18 : kInfinity;
  static constexpr std::intptr_t kNoRow = std::numeric_limits<std::intptr_t>::max() / 2;

 public:
  explicit ChannelIntake(const Problem& problem)
      : problem_(problem),
        panels_(divide_up(problem.users, P::kUsers) * problem.tones),
        // Room for a last tile and a last transposition, and odd, so that panels share no cache
        // set.
        stride_((problem.antennas() + std::max(N / 2, 8)) | 1),
        staged_length_(std::max<Index>(problem.antennas(), N / 2)),
        row_bytes_(2 * problem.antennas() * sizeof(T)),
        row_offset_(panels_ * N, kNoRow),
        channel_(panels_ * stride_, Pages::kSmall),
        user_scale_(panels_ / problem.tones),
        antenna_scale_(problem),
        zeros_(2 * staged_length_),
        staged_(2 * N * staged_length_, Pages::kSmall),
        exact_user_scale_(problem.users) {
    for (Index k = 0; k < problem.users; ++k) {
      exact_user_scale_[k] = 1 / std::sqrt(problem.noise[k]);
      readable_ &= is_in_range(exact_user_scale_[k]);
      for (int f = 0; f < P::kSubbands; ++f)
        user_scale_[k / P::kUsers][k % P::kUsers * P::kSubbands + f] = exact_user_scale_[k];
    }
  }

  ByPanel<WithSum<V>> channel() const noexcept { return {channel_.data(), stride_}; }

  /// `gain` is D^-1/2, per transmitter, and `left_out` is per layer.
  void prepare(const Group& group, const double* gain, const std::uint8_t* left_out) noexcept {
    for (Index k = 0; k < problem_.users; ++k)
      for (Index t = 0, tones = problem_.tones; t < tones; ++t)
        for (Index f = 0; f < P::kSubbands; ++f)
          row_offset_[row_of(Layer{k}, t, f)] =
              left_out[k] ? kNoRow : ((f * tones + t) * problem_.users + k) * row_bytes_;
    // Only ratios between antennas are left to `antenna_scale_`, so that it cannot overflow.
    const auto scale = [&](Index b) { return gain[b] * std::sqrt(problem_.budget[b]); };
    largest_scale_ = 0;
    for (const Index b : group.transmitters) largest_scale_ = std::max(largest_scale_, scale(b));
    for (const Index b : group.transmitters) antenna_scale_.set(b, scale(b) / largest_scale_);
    in_place_ = readable_ && is_in_range(largest_scale_);
  }

  /// Multiplies D^-1/2 by a factor for each transmitter and subband.
  void relieve(const ServingSet& set, const V* relief) noexcept {
    antenna_scale_.apply(set, relief);
  }

  /// Reads the first `live` subbands of `h`. Padding, and users who are left out, become zeros.
  /// Several tones become each user's mean and deviations, in neighbouring panels.
  void read(Channel h, Index live, const ServingSet& set) noexcept {
    const bool in_place = in_place_ && h.is_double == (sizeof(T) == 8);
    // The rows' addresses are worked out in vectors too.
    using Addresses = Vector<std::intptr_t, kWideBytes / 8>;
    const std::intptr_t start = reinterpret_cast<std::intptr_t>(h.data);
    const std::intptr_t zeros = reinterpret_cast<std::intptr_t>(zeros_.data());
    const std::intptr_t end = live * problem_.tones * problem_.users * row_bytes_;
    for (Index panel = 0, user_panel = 0, tone = 0; panel < panels_; ++panel) {
      const std::intptr_t* offsets = &row_offset_[Row{panel * N}];
      const T* rows[N];
      COBEAM_UNROLL
      for (int lane = 0; lane < N; lane += kLanes<Addresses>) {
        const Addresses offset = load<Addresses>(offsets + lane);
        const Addresses address = offset < end ? offset + start : zeros + Addresses{};
        std::memcpy(rows + lane, &address, sizeof address);
      }
#pragma GCC unroll 1
      for (int lane = 0; lane < N && !in_place; ++lane)
        if (offsets[lane] < end)
          rows[lane] = stage(
              h.from(offsets[lane] / Index{2 * sizeof(T)}), set,
              largest_scale_ * exact_user_scale_[user_panel * P::kUsers + lane / P::kSubbands],
              lane);
      WithSum<V>* to = channel()[panel];
      for (const AntennaRun run : set.runs) {
        read_panel<P>(
            rows, run.first, run.count, staged_length_,
            in_place ? user_scale_[user_panel] * static_cast<T>(largest_scale_) : splat<V>(1),
            antenna_scale_.of(0), to);
        to += run.count;
      }
      if (++tone < problem_.tones) continue;
      if (tone > 1)
        to_mean_and_deviations<V>({channel()[panel + 1 - tone], stride_}, tone, set.antennas);
      tone = 0;
      ++user_panel;
    }
  }

 private:
  /// A panel has a row in each lane: some layers on one tone, each on every subband of the pack.
  Row row_of(Layer layer, Index tone, Index subband) const noexcept {
    const Index panel = number(layer) / P::kUsers * problem_.tones + tone;
    return Row{panel * N + number(layer) % P::kUsers * P::kSubbands + subband};
  }

  static bool is_in_range(double scale) noexcept {
    return scale < kScaleRange && scale > 1 / kScaleRange;
  }

  /// Converts a row, scaling it in the wider of the two precisions.
  const T* stage(Channel row, const ServingSet& set, double scale, int lane) noexcept {
    T* staged = &staged_[2 * lane * staged_length_];
    row.reals([&](const auto* reals) {
      for (const AntennaRun run : set.runs)
        copy_scaled(reals + 2 * run.first, 2 * run.count, scale, staged + 2 * run.first);
    });
    return staged;
  }

  const Problem& problem_;
  const Index panels_, stride_, staged_length_, row_bytes_;
  PerRow<std::intptr_t> row_offset_;  // bytes from the start of a pack, if in T
  Buffer<WithSum<V>> channel_;
  Buffer<V> user_scale_;
  AntennaFactors<P> antenna_scale_;
  Buffer<T> zeros_, staged_;
  std::vector<double> exact_user_scale_;
  double largest_scale_ = 0;
  // Whether the caller's rows can be read as they are: at all, and in this turn.
  bool readable_ = problem_.antennas() >= N / 2, in_place_ = false;
};

}  // namespace cobeam
