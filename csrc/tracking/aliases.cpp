#include "tracking/aliases.hpp"

#include "tracking/drift_meter.hpp"
#include "tracking/spectral_gap.hpp"

namespace cobeam::tracking {
namespace {

constexpr float kLeastShare = 1e-7f;  // so that soundings off the grid can still raise it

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

// The ratios of a subband's width to the carrier's frequency that are tried lie this factor apart.
constexpr double kScaleStep = 1.2;
constexpr float kLeastDoubt = 0.18f;    // of a shift, in cycles per period
constexpr Index kLeastDriftTones = 48;  // on fewer, the drift is lost in its scatter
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
