#include "tracking/aliases.hpp"

namespace cobeam::tracking {
namespace {

constexpr double kTurn = 2 * std::numbers::pi;
using Shares = PerLine<float>;

// The gap in the spectrum.

// A link's spectrum counts half at this SNR, and fully well above it.
constexpr float kTellingSnr = 3;
// A place is half empty at this share of the mean density. Emptiness falls with that power of it.
constexpr float kHalfEmpty = 0.07f, kEmptinessPower = 1.25f;
// A gap of this many lines is half as likely as a very wide one to be the cut.
constexpr float kTellingGap = 5.6f;
// The chance of no cut, beside that of a wide gap. The shifts then spread by so many cycles rms.
constexpr float kNoGap = 0.04f, kSpreadWithoutGap = 0.23f;
constexpr float kLeastShare = 1e-7f;  // so that soundings off the grid can still raise it

/// The lowest of the lines that are aliases of one within half a cycle of zero.
constexpr int lowest_alias(int line) noexcept {
  return line > -kHalfCycle ? line - kLinesPerCycle : line;
}

/// A value for each line of one cycle, which any alias finds.
template <class T>
struct Circle {
  T values[kLinesPerCycle] = {};
  T& operator[](int line) noexcept { return values[line & (kLinesPerCycle - 1)]; }
};

/// A speed bounds the Doppler shifts. If they span less than a cycle, a gap *cuts* the highest from
/// the lowest. Any wide gap may be that cut, so a spectrum with two gaps is left in doubt.
Shares shares_by_gap(const Geometry& geometry, Index group, const LinkModels& links) noexcept {
  Circle<V> by_link, by_power;
  float heard = kTiny;
  for (Index first = 0; first < geometry.links; first += N) {
    const V total = load<V>(links.power() + first) + kTiny;
    const V doubt = at_most(kTellingSnr * links.noise() / total, splat<V>(1e6));
    const auto is_member = geometry.members(group, first) & (total > 2 * kTiny);
    const V weight = is_member ? 1 / (1 + doubt * doubt) : V{};
    heard += sum_of(weight);
    for (int line = -kHalfCycle; line < kHalfCycle; ++line) {
      const V folded = links.spectrum(first).folded(line);
      by_link[line] += folded * (weight / total);
      by_power[line] += is_member ? folded : V{};
    }
  }
  static const auto phasors = [] {
    std::array<Complex, kLinesPerCycle> all;
    for (int line = 0; line < kLinesPerCycle; ++line)
      all[line] = std::polar(1.0, kTurn * line / kLinesPerCycle);
    return all;
  }();
  Complex mean;
  Circle<float> emptiness;  // of the place just below each line
  for (int line = 0; line < kLinesPerCycle; ++line) {
    mean += double{sum_of(by_power[line])} * phasors[line];
    const auto density = sum_of(by_link[line - 1] + by_link[line]) / heard * kHalfCycle;
    emptiness[line] = 1 / (1 + std::pow(density / kHalfEmpty, kEmptinessPower));
  }
  const int centre =
      principal(static_cast<int>(std::lround(std::arg(mean) / kTurn * kLinesPerCycle)));

  Shares shares{};
  float all = kNoGap;
  for (int lowest = centre - kLinesPerCycle + 1; lowest <= centre; ++lowest) {
    float width = 1;  // of the gap that this place lies in
    for (const int way : {-1, 1}) {
      float still = 1;
      for (int i = 1; i < kLinesPerCycle && width < kLinesPerCycle - 2 && still > kNoGap; ++i)
        width += still = std::min(still, emptiness[lowest + way * i]);
    }
    const float narrowness = kTellingGap / width;
    const float chance = emptiness[lowest] / width / (1 + narrowness * narrowness * narrowness);
    all += chance;
    for (int line = lowest; line < lowest + kLinesPerCycle; ++line) shares[line] += chance;
  }
  // Without a gap, a line's nearest alias to the centre is likelier than the next by a logistic.
  for (int line = std::max(centre - kLinesPerCycle, -kReach);
       line <= std::min(centre + kLinesPerCycle, kReach); ++line) {
    const float distance = static_cast<float>(std::abs(line - centre)) / kLinesPerCycle;
    shares[line] +=
        kNoGap / (1 + std::exp((distance - 0.5f) / (kSpreadWithoutGap * kSpreadWithoutGap)));
  }
  for (float& share : shares.values) share /= all;
  return shares;
}

/// Divides each folded line in proportion to chance(alias), in the lanes that are `changed`.
template <class Chance>
COBEAM_INLINE void unfold(Spectrum& spectrum, W changed, Chance chance) noexcept {
  for (int line = -kHalfCycle; line < kHalfCycle; ++line) {
    const int lowest = lowest_alias(line);
    V chances[3], sum{};
    for (int alias = lowest, i = 0; alias <= kReach; alias += kLinesPerCycle, ++i)
      sum += chances[i] = chance(alias);
    const V power = spectrum.folded(line);
    for (int alias = lowest, i = 0; alias <= kReach; alias += kLinesPerCycle, ++i)
      spectrum[alias] = changed ? power * (chances[i] / sum + kLeastShare) : spectrum[alias];
  }
}

// The drift of the delays.

// The usual ratio: subbands of 1.44 MHz at 3.5 GHz. Those that are tried lie this factor apart.
constexpr double kUsualWidth = 1.44e6 / 3.5e9, kScaleStep = 1.2;
// Cycles per period: the least doubt of a shift, and the share of its scatter that adds to it.
constexpr float kLeastDoubt = 0.18f, kScatterShare = 0.3f;
constexpr Index kMostPairs = 4;         // of antennas, whose drift is measured
constexpr Index kLeastDriftTones = 48;  // on fewer, the drift is lost in its scatter
constexpr double kTaperSpans =
    1.5;  // of the history, over which the taper in time is half a cosine
constexpr std::size_t kMostPaths = 384;
constexpr float kHalfSure = 0.1f;  // a path of this variance counts half as evidence
// Each reading moves the evidence by this share, and each step from the usual ratio costs so much.
constexpr float kEvidencePace = 0.6f, kUnusualCost = 0.04f;
// A smaller scale also shrinks the scatter, so the one that agrees best is too small by about this.
constexpr float kUndilution = 1.15f;
// The drift is trusted if it agrees with the lines this well, and better than with no drift by a
// margin. That margin rises with the agreement of no drift, which is high if the user is slow.
constexpr float kLeastAgreement = 0.2f, kMarginSlope = 0.4f, kNoMarginAt = 0.65f;
// The prior on the lines: its steps, what a line takes from its neighbours, and its least value.
constexpr int kPriorSteps = 12;
constexpr float kNeighbourShare = 0.4f, kLeastPrior = 0.003f;
constexpr float kBeyondGap = 0.01f;     // its first value on lines that the gap rules out
constexpr float kOutsideCells = 1e-3f;  // the share of a link that follows that prior alone
constexpr float kEdge = 0.25f;  // cycles that should be left free at either end of the lines

template <int Shift>
struct Shifted {
  static constexpr int at(int lane) { return lane + Shift; }
};

/// The cells `Shift` delays later than those of x[1], which lies between x[0] and x[2].
template <int Shift>
COBEAM_INLINE Z later(const W (&x)[3]) noexcept {
  if constexpr (Shift > 0)
    return unpacked(shuffle<Shifted<Shift>>(x[1], x[2]));
  else
    return unpacked(shuffle<Shifted<N + Shift>>(x[0], x[1]));
}

/// A path's Doppler shift is proportional to frequency, so its phase has a term in time x frequency
/// that does not alias. With X the transform over both, and n and f marking a factor of time or
/// frequency in it, that term is the imaginary part of X_nf / X - X_n X_f / X^2. Its scatter says
/// how far to trust it. Sums and differences of neighbouring delays stand for a taper, and for f.
class DriftMeter {
 public:
  DriftMeter(const Geometry& geometry, const Part& part, std::int64_t period, Lags& lags) noexcept
      : geometry_(geometry), part_(part), lags_(lags), count_(part.history.count) {
    const History& history = part.history;
    const double span = static_cast<double>(history.slots[0] - history.slots[count_ - 1]) / period;
    double weight = 0, moment = 0;
    lags.clear(true);
    for (int age = 0; age < count_; ++age) {
      const double lag = static_cast<double>(history.slots[age] - history.slots[0]) / period;
      const double time = lag + span / 2,
                   taper = std::cos(std::numbers::pi * time / (kTaperSpans * span));
      lags.add(lag);
      taper_[age] = static_cast<float>(taper);
      time_[age] = static_cast<float>(time);
      weight += taper;
      moment += taper * time * time;
    }
    double even = 0, odd = 0;
    const Complex step = std::polar(1.0, kTurn / static_cast<double>(delays_for(part.tones)));
    Complex turn = std::pow(step, -static_cast<double>(part.tones / 2));
    for (Index f = -part.tones / 2; f < part.tones - part.tones / 2;
         ++f, turn = times(turn, step)) {
      even += turn.real();
      odd += static_cast<double>(f) * 2 * turn.real() * turn.imag();
    }
    unit_ = static_cast<float>(kTurn * kUsualWidth / geometry.problem.tones * moment / weight *
                               odd / even);
  }

  /// `near` are the block before, the block itself and the block after; a neighbour may be null.
  void measure(const DelayCells& cells, const Block* const (&near)[3], Drift& out) const noexcept {
    const Block& block = *near[1];
    const Index pairs = geometry_.pairs(block.link), stride = divide_up(pairs, kMostPairs);
    const V scale =
        inverse_root((block.spectrum.total() + kTiny) * static_cast<float>(count_ * count_));
    V strength[kLinesPerCycle] = {}, mixed[kLinesPerCycle] = {}, scatter[kLinesPerCycle] = {};
    float largest = std::numeric_limits<float>::max();
    for (int l = 0; l < N; ++l) largest = std::min(largest, scale[l]);
    for (Index pair = 0; pair < pairs; pair += stride) {
      Z series[8][kHistory];  // X, X_n, X_f and X_nf, each also times -j
      for (int age = 0; age < count_; ++age) {
        W x[3];
        for (int i = 0; i < 3; ++i)
          x[i] =
              near[i] && age < near[i]->count ? cells.soundings(*near[i], part_, age)[pair] : W{};
        const V taper = splat<V>(taper_[age] * largest);
        const Z sum = scaled(later<1>(x) + later<-1>(x), taper);
        const Z difference = scaled(later<2>(x) - later<-2>(x), taper);
        const V time = splat<V>(time_[age]);
        for (int i = 0;
             const Z& z : {sum, scaled(sum, time), difference, scaled(difference, time)}) {
          series[i++][age] = z;
          series[i++][age] = {z.im, -z.re};
        }
      }
      Spectrum parts[8];
      for (int i = 0; i < 8; ++i) lags_.on_lines(V{}, series[i], parts[i]);
      for (int i = 0; i < kLinesPerCycle; ++i) {
        const auto transform = [&](int n) {
          return Z{parts[2 * n][principal(i)], parts[2 * n + 1][principal(i)]};
        };
        const Z square = transform(0) * transform(0);
        const Z term = transform(1) * transform(2) - transform(0) * transform(3);
        strength[i] += squared(square);
        mixed[i] += dot(term, square);
        scatter[i] += squared(term);
      }
    }
    const auto pooled = [](V x) {  // with the delays on either side
      return x + shuffle<Shifted<1>>(x, V{}) + shuffle<Shifted<N - 1>>(V{}, x);
    };
    for (int i = 0; i < kLinesPerCycle; ++i) {
      const V per_strength = 1 / (pooled(strength[i]) + kTiny);
      const V shift = out.shift[i] = pooled(mixed[i]) * per_strength / unit_;
      const V spread = pooled(scatter[i]) * per_strength / (unit_ * unit_) - shift * shift;
      out.variance[i] = kScatterShare * at_most(at_least(spread, V{}), splat<V>(1e4));
    }
  }

 private:
  const Geometry& geometry_;
  const Part& part_;
  const Lags& lags_;
  const int count_;
  float taper_[kHistory], time_[kHistory], unit_;
};

/// Student's density with four degrees of freedom, but for its factor.
template <class T>
COBEAM_INLINE T likelihood(T miss, T variance) noexcept {
  const T base = 1 / (1 + miss * miss / (4 * variance));
  if constexpr (std::is_same_v<T, V>)
    return base * base * square_root(base) + kTiny;
  else
    return base * base * std::sqrt(base) + kTiny;
}

float cycles(int line) noexcept { return static_cast<float>(line) / kLinesPerCycle; }

/// The mean of exp(2j pi (scale * shift - with_lines * nu)) over the paths. Its angle is the offset
/// that the handset's phase and timing leave in all of them.
Complex agreement(std::span<const Path> paths, float scale, bool with_lines) noexcept {
  std::complex<float> sum;
  float weights = kTiny;
  for (const Path& path : paths) {
    const float miss = scale * path.shift - (with_lines ? cycles(path.line) : 0);
    const float weight = path.weight / (1 + path.variance / kHalfSure);
    sum += std::polar(weight, static_cast<float>(kTurn) * miss);
    weights += weight;
  }
  return sum / weights;
}

}  // namespace

bool Aliases::follow_drift(Index group, const Part& part, LinkModels& links, DelayCells& cells,
                           Workspace& work) noexcept {
  const auto is_member = [&](const Block* block) {
    return block->is_fitted && geometry_.problem.group[block->link] == group;
  };
  // Each line's strongest cell in each block, unless it is weak beside the strongest of all.
  std::vector<Path>& paths = work.paths;
  paths.clear();
  for (const Block* block : cells.blocks(part))
    for (int i = 0; i < kLinesPerCycle && is_member(block) && block->count == part.history.count;
         ++i) {
      const V power = block->spectrum.folded(principal(i));
      int lane = 0;
      for (int l = 1; l < N; ++l) lane = power[l] > power[lane] ? l : lane;
      const Drift& drift = work.drifts[block->storage];
      paths.push_back(
          {principal(i), drift.shift[i][lane], drift.variance[i][lane], std::cbrt(power[lane])});
    }
  if (paths.size() > kMostPaths) {
    std::ranges::nth_element(paths, paths.begin() + kMostPaths, std::greater{}, &Path::weight);
    paths.resize(kMostPaths);
  }

  Evidence& evidence = drifts_[group];
  const auto scale_at = [](int i) {
    return static_cast<float>(std::pow(kScaleStep, i - kScales / 2));
  };
  const float pace = evidence.with_none > 0 ? kEvidencePace : 1;
  int best = kScales / 2;
  const auto merit = [&](int i) {
    return evidence.at_scale[i] - kUnusualCost * static_cast<float>(std::abs(i - kScales / 2));
  };
  for (int i = 0; i < kScales; ++i)
    evidence.at_scale[i] =
        std::lerp(evidence.at_scale[i],
                  static_cast<float>(std::abs(agreement(paths, scale_at(i), true))), pace);
  for (int i = 0; i < kScales; ++i) best = merit(i) > merit(best) ? i : best;
  const float scale = scale_at(best) * kUndilution;
  evidence.with_none =
      std::lerp(evidence.with_none,
                static_cast<float>(std::abs(agreement(paths, scale_at(best), false))), pace);
  evidence.is_trusted =
      merit(best) > evidence.with_none + kMarginSlope * (evidence.with_none - kNoMarginAt) &&
      merit(best) > kLeastAgreement;
  if (!evidence.is_trusted) return false;

  // Whole cycles that all paths share mean nothing, so they are chosen to centre the spectrum.
  const auto variance_of = [&](auto scatter) {
    return kLeastDoubt * kLeastDoubt + scale * scale * scatter;
  };
  double offset = std::arg(agreement(paths, scale, true)) / kTurn, sum = 0, weights = kTiny;
  for (const Path& path : paths) {
    sum += scale * path.shift * path.weight / variance_of(path.variance);
    weights += path.weight / variance_of(path.variance);
  }
  offset += std::round(sum / weights - offset);
  // The strongest paths may lie at one edge, and the other edge must still be within reach.
  const auto out_of_reach = [&](double shift) {
    double weight = 0;
    for (const Path& path : paths) {
      const double excess = std::abs(scale * path.shift - shift) - (cycles(kReach) - kEdge);
      weight += std::clamp(excess, 0.0, 1.0) * path.weight / variance_of(path.variance);
    }
    return weight;
  };
  const auto zero =
      static_cast<float>(std::ranges::min({offset, offset - 1, offset + 1}, {}, out_of_reach));
  const auto likelihood_of = [&](const Path& path, int alias) {
    return likelihood(scale * path.shift - zero - cycles(alias), variance_of(path.variance));
  };

  // How the user's paths are spread over the lines, by expectation maximisation.
  // That starts from the gap, which stays where the drift says little.
  const Shares by_gap = shares_by_gap(geometry_, group, links);
  const auto gap_share = [&](int line) { return std::abs(line) <= kReach ? by_gap[line] : 0; };
  const auto support = [&](int moved) {
    float sum = 0;
    for (const Path& path : paths)
      for (int alias = lowest_alias(path.line); alias <= kReach; alias += kLinesPerCycle)
        sum += path.weight * gap_share(alias - moved) * likelihood_of(path, alias);
    return sum;
  };
  const int moved = std::ranges::max({0, -kLinesPerCycle, kLinesPerCycle}, {}, support);
  Shares prior;
  for (int line = -kReach; line <= kReach; ++line)
    prior[line] = gap_share(line - moved) + kBeyondGap;
  for (int step = 0; step < kPriorSteps; ++step) {
    Shares seen{};
    for (const Path& path : paths) {
      const int lowest = lowest_alias(path.line);
      float chances[3], all = 0;
      for (int alias = lowest, i = 0; alias <= kReach; alias += kLinesPerCycle, ++i)
        all += chances[i] = prior[alias] * likelihood_of(path, alias);
      for (int alias = lowest, i = 0; alias <= kReach; alias += kLinesPerCycle, ++i)
        seen[alias] += path.weight * (chances[i] / all);
    }
    const float most = std::ranges::max(seen.values) + kTiny;
    for (int line = -kReach; line <= kReach; ++line)
      prior[line] = (seen[line] + kNeighbourShare * (seen[std::max(line - 1, -kReach)] +
                                                     seen[std::min(line + 1, kReach)])) /
                        most +
                    kLeastPrior;
  }

  // A link's lines are divided as those of its cells are.
  const std::span<Block* const> live = cells.blocks(part);
  for (Index b = 0; b < geometry_.links; ++b) {
    if (geometry_.problem.group[b] != group) continue;
    Spectrum in_cells{};
    for (Block* block : live) {
      if (block->link != b || !block->is_fitted) continue;
      const Drift& drift = work.drifts[block->storage];
      const bool is_measured = block->count == part.history.count;
      unfold(block->spectrum, W{} - 1, [&](int alias) {
        const int i = alias & (kLinesPerCycle - 1);
        if (!is_measured) return splat<V>(prior[alias]);
        return prior[alias] * likelihood(scale * drift.shift[i] - zero - cycles(alias),
                                         variance_of(drift.variance[i]));
      });
      for (int line = -kReach; line <= kReach; ++line) in_cells[line] += block->spectrum[line];
    }
    W is_link{};
    is_link[b % N] = -1;
    unfold(links.spectrum(b), is_link, [&](int alias) {
      return splat<V>(sum_of(in_cells[alias]) +
                      (kOutsideCells * links.power()[b] + 1e-20f) * prior[alias]);
    });
  }
  return true;
}

void Aliases::resolve(const Part& part, std::int64_t period, bool reads_drift, LinkModels& links,
                      DelayCells& cells, Workspace& work) noexcept {
  const std::span<Block* const> live = cells.blocks(part);
  reads_drift = reads_drift && part.tones >= kLeastDriftTones && !live.empty() &&
                part.history.is_on_grid(part.history.count, period);
  if (reads_drift) {
    const DriftMeter meter(geometry_, part, period, work.of_history);
    const Index places = delays_for(part.tones) / N;
    const auto block_at = [&](Index link, Index place) -> const Block* {
      const auto found = std::ranges::find_if(live, [&](const Block* other) {
        return other->link == link && other->place == (place + places) % places;
      });
      return found == live.end() ? nullptr : *found;
    };
    for (const Block* block : live)
      if (block->is_fitted && block->count == part.history.count)
        meter.measure(cells,
                      {block_at(block->link, block->place - 1), block,
                       block_at(block->link, block->place + 1)},
                      work.drifts[block->storage]);
  }
  for (Index group = 0; group < geometry_.groups; ++group) {
    if (reads_drift ? follow_drift(group, part, links, cells, work) : drifts_[group].is_trusted)
      continue;
    const Shares shares = shares_by_gap(geometry_, group, links);
    const auto share_of = [&](int alias) { return splat<V>(shares[alias]); };
    for (Index first = 0; first < geometry_.links; first += N)
      unfold(links.spectrum(first), geometry_.members(group, first), share_of);
    for (Block* block : live)
      if (block->is_fitted && geometry_.problem.group[block->link] == group)
        unfold(block->spectrum, W{} - 1, share_of);
  }
}

}  // namespace cobeam::tracking
