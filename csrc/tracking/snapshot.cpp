#include "tracking/snapshot.hpp"

#include "kernels/beam_product.hpp"

namespace cobeam::tracking {
namespace {

// The largest magnitude of an antenna becomes the first, and a weight of 1 the second. The weights'
// magnitudes add up to less than 4, so the sum of the products fits in 32 bits.
constexpr float kFullScale = 0.99f * 0x1p15f, kUnitWeight = 0x1p14f;
constexpr Index kFetchedAhead = 4;  // subbands

}  // namespace

void Snapshot::set(const Geometry& g, const Part& part, Index column, const Z* values,
                   Index values_stride) noexcept {
  V largest = splat<V>(kTiny);
  for (int a = 0; a < anchors; ++a)
    for (const Z& z : std::span(values + a * values_stride, part.tones))
      largest = at_least(at_least(magnitude(z.re), magnitude(z.im)), largest);
  const V up = kFullScale / largest;
  gains[part.first * g.columns + column] =
      largest * static_cast<float>(unit) / (kFullScale * kUnitWeight);
  for (Index f = part.first; f < part.end; ++f) {
    part_of[f] = static_cast<std::int32_t>(part.first);
    for (Index t = 0; t < g.problem.tones; ++t, ++values) {
      W* to = words + f * stride(g) +
              ((t * g.problem.rx + column / g.vectors) * places + place_of[column % g.vectors]) *
                  anchors;
      fetch({to + kFetchedAhead * stride(g), anchors * Index{sizeof(W)}});
      for (int a = 0; a < anchors; a += 2) {
        const Z one = scaled(values[a * values_stride], up),
                other = scaled(values[(a + 1) * values_stride], up);
        *to++ = to_words(one.re, other.re);
        *to++ = to_words(one.im, other.im);
      }
    }
  }
}

Interpolation::Interpolation(const Geometry& geometry, Index columns)
    : geometry_(geometry), columns_(columns), pieces_(kMostFetched * columns) {}

void Interpolation::release() noexcept {
  for (Column& column : columns_)
    if (const Snapshot* held = std::exchange(column.snapshot, nullptr)) --held->readers;
}

/// The weights are those of Lagrange's polynomial. Beyond the anchors, which happens only while
/// learning is late, the nearest one fades away.
void Interpolation::set(Index column, const Snapshot* snapshot, std::int64_t slot, double gain,
                        double* error) noexcept {
  Column& own = columns_[column];
  own.snapshot = snapshot;
  const Index stride = Snapshot::stride(geometry_) * Index{sizeof(W)};
  for (Index later = 0; later < kMostFetched; ++later)
    pieces_[later * std::ssize(columns_) + column] =
        snapshot ? Piece{reinterpret_cast<std::intptr_t>(snapshot->words) -
                             reinterpret_cast<std::intptr_t>(this) + later * stride,
                         stride / kMostAnchors / geometry_.vectors * snapshot->anchors *
                             snapshot->places}
                 : Piece{};
  std::fill_n(error, geometry_.links, 0.0);
  if (!snapshot) return;
  own.words = snapshot->words;
  own.gains = snapshot->gains;
  own.part_of = snapshot->part_of.back() > 0 ? snapshot->part_of.data() : nullptr;
  own.place_of = snapshot->place_of.data();
  own.anchors = snapshot->anchors;
  own.places = snapshot->places;

  const std::int64_t nearest = std::clamp(slot, snapshot->first(), snapshot->last());
  const double beyond = static_cast<double>(slot - nearest) /
                        static_cast<double>(snapshot->last() - snapshot->first());
  const double left = beyond == 0 ? 1 : std::exp(-beyond * beyond);
  float weights[kMostAnchors];
  int before = 0;
  for (int a = 0; a < snapshot->anchors; ++a) {
    double above = 1, below = 1;
    for (int other = 0; other < snapshot->anchors; ++other) {
      if (other == a) continue;
      above *= static_cast<double>(nearest - snapshot->slots[other]);
      below *= static_cast<double>(snapshot->slots[a] - snapshot->slots[other]);
    }
    weights[a] = static_cast<float>(above / below);
    if (a + 1 < snapshot->anchors && snapshot->slots[a] <= nearest) before = a;
  }
  for (int a = 0; a < snapshot->anchors; a += 2)
    own.weights[a / 2] =
        to_words(splat<V>(kUnitWeight * weights[a]), splat<V>(kUnitWeight * weights[a + 1]))[0];
  own.gain = static_cast<float>(gain * left);

  // Errors grow by factors, so it is their roots that are joined by straight lines.
  const auto along = static_cast<float>(nearest - snapshot->slots[before]) /
                     static_cast<float>(snapshot->slots[before + 1] - snapshot->slots[before]);
  const double unit = gain * gain * snapshot->unit * snapshot->unit;
  const float *earlier = snapshot->error[before], *later = snapshot->error[before + 1],
              *power = snapshot->power[0];
  for (Index b = 0; b < geometry_.links; ++b) {
    const float root = std::sqrt(earlier[b]) * (1 - along) + std::sqrt(later[b]) * along;
    error[b] = unit * (power[b] + left * left * (static_cast<double>(root * root) - power[b]));
  }
}

template <int Pairs>
COBEAM_INLINE void Interpolation::read_user(const Column& user, Index subband, AntennaRun wanted,
                                            float* out, Prefetch& upcoming) const noexcept {
  const Problem& problem = geometry_.problem;
  const Index antennas = problem.antennas(), vectors = geometry_.vectors;
  const Index rx = problem.rx, tones = problem.tones, row = 2 * Pairs * user.places;
  const Index to_next_tone = 2 * std::ssize(columns_) * rx * antennas;
  const Index first = wanted.first / N, end = divide_up(wanted.first + wanted.count, N);
  const W* words = user.words + subband * Snapshot::stride(geometry_);
  const V* gains = user.gains + (user.part_of ? user.part_of[subband] * geometry_.columns : 0);
  const int* const place_of = user.place_of;
  const float user_gain = user.gain;
  W weights[Pairs];
  for (int p = 0; p < Pairs; ++p) weights[p] = user.weights[p] - W{};
  Prefetch ahead = upcoming;  // in registers

  for (Index r = 0; r < rx; ++r, words += row, gains += vectors, out += 2 * antennas)
    for (Index v = first; v < end; ++v) {
      const Index left = antennas - v * N;
      const auto write = [&](float* to, V lower, V upper) COBEAM_INLINE_LAMBDA {
        ahead.step<(N + 7) / 8>();
        if (left >= N) [[likely]] {
          store(to, lower);
          store(to + N, upper);
        } else {
          const std::uint32_t bits = (1u << 2 * left) - 1;
          store_some(to, lower, bits);
          if (bits >> N) store_some(to + N, upper, bits >> N);
        }
      };
      float* to = out + 2 * v * N;
      if (place_of[v] == Snapshot::kNowhere) {
        for (Index t = 0; t < tones; ++t, to += to_next_tone) write(to, V{}, V{});
        continue;
      }
      const V gain = gains[v] * user_gain;
      const W* from = words + 2 * Pairs * place_of[v];
      for (Index t = 0; t < tones; ++t, to += to_next_tone, from += rx * row) {
        W re{}, im{};
        COBEAM_UNROLL
        for (int p = 0; p < Pairs; ++p) {
          re += multiply_pairs(from[2 * p], weights[p]);
          im += multiply_pairs(from[2 * p + 1], weights[p]);
        }
        V halves[2];
        interleave<Packing<float, N, 1>>(
            scaled({__builtin_convertvector(re, V), __builtin_convertvector(im, V)}, gain), halves);
        write(to, halves[0], halves[1]);
      }
    }
  upcoming = ahead;
}

void Interpolation::read(Index subband, AntennaRun wanted, std::complex<float>* out,
                         Upcoming upcoming) const noexcept {
  Prefetch ahead(upcoming);
  const Index entries = geometry_.problem.rx * geometry_.problem.antennas();
  for (const Column& user : columns_) {
    auto* const reals = reinterpret_cast<float*>(out);
    if (!user.snapshot)
      for (Index t = 0; t < geometry_.problem.tones; ++t)
        std::fill_n(out + t * std::ssize(columns_) * entries, entries, 0);
    else if (user.anchors == 2)
      read_user<1>(user, subband, wanted, reals, ahead);
    else if (user.anchors == 4)
      read_user<2>(user, subband, wanted, reals, ahead);
    else
      read_user<3>(user, subband, wanted, reals, ahead);
    out += entries;
  }
}

/// The pieces count from this object, as if the snapshots' first subbands lay there.
Upcoming Interpolation::memory_of(Index first, Index count) const noexcept {
  const std::uintptr_t start =
      reinterpret_cast<std::uintptr_t>(this) + first * Snapshot::stride(geometry_) * sizeof(W);
  return {reinterpret_cast<const void*>(start), 0,
          std::span(pieces_).first(std::min(count, kMostFetched) * columns_.size())};
}

}  // namespace cobeam::tracking
