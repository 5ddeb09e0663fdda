#include "beamforming/beam_former.hpp"

#include "beamforming/cluster_solver.hpp"

namespace cobeam {
namespace {

struct Absent {
  explicit Absent(const Problem&) {}
};

/// Beams stored as `Stored`, in vectors of `Bytes`. Single-precision storage still computes a hard
/// cluster in double, as two vectors of half the lanes.
template <class Stored, int Bytes>
class LaneFormer final : public BeamFormer {
  static constexpr Index N = Bytes / sizeof(Stored), kDoubleLanes = Bytes / 8;
  static constexpr bool kSingle = sizeof(Stored) == 4;

 public:
  explicit LaneFormer(const Problem& problem)
      : problem_(problem), single_(problem), double_(problem) {}

  Index lanes() const noexcept override { return N; }
  Index block_bytes() const noexcept override {
    return 2 * problem_.antennas() * problem_.users * Bytes;
  }

  Formed form(const Slot& slot, const Group& group, Index block, const Rule& rule, BeamBlock to,
              Delivered delivered, std::uint8_t* hard, Laps laps) noexcept override {
    const Index first = block * N, padded = (problem_.subbands + N - 1) / N * N;
    const Index end = std::min(first + N, problem_.subbands);
    bool in_range = true;  // of single precision
    for (const Index b : group.transmitters) {
      to.gain[b] = 1 / std::sqrt(rule.power_price[b]);
      to.load[b] = 0;
      in_range &= to.gain[b] > 1e-8 && to.gain[b] < 1e8;
    }
    for (Index k = 0; k < problem_.users; ++k) {
      std::fill_n(delivered.signal + k * padded + first, N, 0.0);
      std::fill_n(delivered.interference + k * padded + first, N, 0.0);
    }
    Prefetch destination, upcoming;
    if (group.clusters.front().antennas == problem_.antennas()) {
      const char* bytes = static_cast<const char*>(to.beams);
      destination.ranges[0] = {bytes, bytes + block_bytes()};
      upcoming = {block_in(slot.h, end % problem_.subbands), block_in(slot.out, first)};
    }
    Stored* beams = static_cast<Stored*>(to.beams);
    Needs worst = Needs::kSingle;
    for (const ServingSet& cluster : group.clusters) {
      std::uint8_t& is_hard = *hard++;
      Task task{slot, group, cluster, rule, laps, first, padded};
      if constexpr (kSingle) {
        if (in_range && !is_hard && single_.plan(task, to.gain, destination) == Needs::kSingle) {
          single_.apply(task, beams, N, to.gain, to.load, delivered, upcoming);
          continue;
        }
      }
      Needs needs = Needs::kSingle;
      for (; task.subband < end; task.subband += kDoubleLanes) {
        needs = std::max(needs, double_.plan(task, to.gain, {}));
        if (needs == Needs::kFiniteInput) return Formed::kFailed;
        double_.apply(task, beams + (task.subband - first), N, to.gain, to.load, delivered,
                      upcoming);
      }
      is_hard = needs != Needs::kSingle;
      worst = std::max(worst, needs);
    }
    for (const Index b : group.transmitters) {
      const double stored_power = to.load[b] * rule.power_price[b];
      if (!(stored_power < (kSingle ? 1e60 : 1e300))) return Formed::kFailed;
    }
    const Needs available = kSingle ? Needs::kDoubleArithmetic : Needs::kDouble;
    return worst <= available && rule.kind != Rule::kMatched ? Formed::kScored : Formed::kUnscored;
  }

  void write(Index block, BeamBlock from, const double* amplitude,
             Precoder out) const noexcept override {
    const auto* beams = static_cast<const Vector<Stored, N>*>(from.beams);
    const Index row = 2 * problem_.users, stride = problem_.antennas() * row;
    const int live = static_cast<int>(std::min(N, problem_.subbands - block * N));
    out.reals([&](auto* reals) {
      for (Index b = 0; b < problem_.transmitters(); ++b) {
        const Index at = problem_.first_antenna[b] * row, count = problem_.antennas(b) * row;
        const double scale = amplitude[b] * from.gain[b];
        auto* to = reals + block * N * stride + at;
        // A constant lane count takes the test out of the inner loop.
        if (live == N)
          scatter(beams + at, count, scale, to, stride, N);
        else
          scatter(beams + at, count, scale, to, stride, live);
      }
    });
  }

 private:
  /// The bytes of a channel or a precoder that hold the block which starts at `subband`.
  template <class Void>
  Prefetch::Range block_in(ComplexArray<Void> array, Index subband) const noexcept {
    const Index bytes = problem_.users * problem_.antennas() * (array.is_double ? 16 : 8);
    const char* data = static_cast<const char*>(array.data);
    return {data + subband * bytes, data + std::min(subband + N, problem_.subbands) * bytes};
  }

  const Problem& problem_;
  std::conditional_t<kSingle, ClusterSolver<Vector<float, Bytes / 4>>, Absent> single_;
  ClusterSolver<Vector<double, kDoubleLanes>> double_;
};

/// The first generation of AMD Zen executes 256 bits as two halves, so narrow vectors are as fast
/// there and halve the working set.
bool splits_wide_vectors() noexcept {
#if defined(__x86_64__) && defined(__linux__)
  return __builtin_cpu_is("znver1");
#else
  return false;
#endif
}

template <class Stored>
std::unique_ptr<BeamFormer> make(const Problem& problem, int bytes) {
  const bool few = problem.subbands * static_cast<Index>(sizeof(Stored)) <= kNarrowBytes;
  if (bytes == kNarrowBytes || (bytes == 0 && (few || splits_wide_vectors())))
    return std::make_unique<LaneFormer<Stored, kNarrowBytes>>(problem);
  return std::make_unique<LaneFormer<Stored, kWideBytes>>(problem);
}

}  // namespace

std::unique_ptr<BeamFormer> make_beam_former(const Problem& problem, const Options& options) {
  return options.double_precision ? make<double>(problem, options.vector_bytes)
                                  : make<float>(problem, options.vector_bytes);
}

}  // namespace cobeam
