#include "tracking/delay_cells.hpp"

namespace cobeam::tracking {
namespace {

constexpr Index kLeastTones = 16;  // of a part that has cells
// Live blocks may take this many bytes for each coefficient of a user's channel. That is about a
// fifth of all blocks, which is what a user in a street hears.
constexpr Index kBytesPerCoefficient = 64;
// In a small network it hears more than that: at least this share of the delays of so many links.
constexpr double kLeastLive = 0.4;
constexpr Index kHeardLinks = 4;
// A block comes to life at this power over the noise, and then counts for so much more.
constexpr float kLiveLevel = 1.8f, kIncumbency = 3;
// It must also hold this share of what the user's forecasts miss in all, or it can gain too little.
constexpr float kWorthOfError = 0.007f;
constexpr int kProfileMemory = 8;  // soundings
// Each sounding keeps this share of the evidence on which filter is better.
constexpr float kEvidenceKept = 0.85f;
constexpr float kFirstOwnShare = 0.5f;
constexpr float kWindowWeight = 0.75f;  // of a window of soundings, over that of the next newer
constexpr double kTrustedWindows = 3;   // with fewer, a step goes only that share of the way
constexpr int kLeastSoundings = 3;      // of a block that is fitted
constexpr int kEarlySteps = 2;  // of a fit, until it has a sounding for each tap; then it takes one

/// What becomes of a link's filter on delays of another power Q than the link's P. With c the share
/// of P that it explains and v the noise that it lets through, the best factor on it is
///   g = Q c / (Q (c - v / P) + v),  and the error is Q (1 - g c).
template <class T>
struct Shrunk {
  T factor, error;

  Shrunk(T power, float link_power, float link_error, float passed_noise) noexcept {
    const float explained = std::max(1 - link_error / (link_power + kTiny), 0.0f);
    const float signal = std::max(explained - passed_noise / (link_power + kTiny), explained / 4);
    factor = power * explained / (power * signal + passed_noise + kTiny);
    const T left = 1 - factor * explained, least = factor * factor * passed_noise;
    error = at_least(power * left, least);
  }
};

bool has_cells(const Part& part) noexcept {
  return part.tones >= kLeastTones && delays_for(part.tones) >= N;
}

/// Whether it has all the soundings that the part's filters weigh.
bool is_ready(const Block& block, const Part& part) noexcept {
  return block.is_fitted && block.count >= std::min(part.history.count, kTaps);
}

}  // namespace

Index most_blocks(const Geometry& g) noexcept {
  if (g.tones < kLeastTones) return 0;
  const Index bytes = sizeof(Block) + kHistory * g.most_pairs * sizeof(W);
  const Index coefficients = g.tones * g.problem.rx * g.problem.antennas();
  const Index places = divide_up(delays_for(g.tones), N);
  const auto least = static_cast<Index>(
      std::ceil(kLeastLive * static_cast<double>(std::min(g.links, kHeardLinks) * places)));
  return std::clamp(kBytesPerCoefficient * coefficients / bytes, least, g.links * places);
}

DelayCells::DelayCells(const Geometry& geometry)
    : geometry_(geometry),
      capacity_(most_blocks(geometry)),
      blocks_(capacity_, Pages::kSmall),
      words_(capacity_ * kHistory * geometry.most_pairs, Pages::kSmall),
      live_(geometry.problem.subbands),
      profile_stride_(4 * geometry.tones / N + 1),
      profile_(geometry.links * profile_stride_, Pages::kSmall) {
  for (Index i = 0; i < capacity_; ++i) {
    blocks_[i].storage = i;
    order_.push_back(&blocks_[i]);
  }
}

/// A part has fewer than four delays for each tone.
float* DelayCells::profile(const Part& part, Index link) const noexcept {
  return &profile_[link * profile_stride_ + 4 * part.first_tone / N];
}

std::span<Block* const> DelayCells::blocks(const Part& part) const noexcept {
  return std::span(order_).subspan(capacity_ * part.first_tone / geometry_.tones,
                                   live_[part.first]);
}

/// Asks for the next block's soundings of these ages, and with the newest for its spectrum. `block`
/// is an entry of `order_`.
void DelayCells::fetch_after(Block* const& block, const Part& part, int first,
                             int end) const noexcept {
  if (&block == &order_.back()) return;
  const Block& next = **(&block + 1);
  if (first == 0) fetch({&next, sizeof next});
  for (int age = first; age < end; ++age)
    fetch({soundings(next, part, age), geometry_.most_pairs * Index{sizeof(W)}});
}

void DelayCells::drop(const Part& part) noexcept { live_[part.first] = 0; }

Z DelayCells::cells_of(const Block& block, Index pair, Index delays,
                       const Workspace& work) const noexcept {
  const Index antennas = geometry_.problem.antennas(block.link);
  const Index m = geometry_.problem.first_antenna[block.link] + pair % antennas;
  const auto* column =
      reinterpret_cast<const float*>(
          work.delays.data() + (pair / antennas * geometry_.vectors + m / N) * work.delays_stride) +
      m % N;
  column += 2 * N * work.transform.place(block.place * N, delays);
  float re[N], im[N];
  COBEAM_UNROLL
  for (int l = 0; l < N; ++l) {
    const float* at = column + 2 * delays * reversed_lane(l);
    re[l] = at[0];
    im[l] = at[N];
  }
  return {load<V>(re), load<V>(im)};
}

void DelayCells::design(const Part& part, const Horizons& horizons, const LinkModels& links,
                        Workspace& work) const noexcept {
  const std::span<Block* const> live = blocks(part);
  const Index places = delays_for(part.tones) / N;
  const float noise = links.noise();
  auto next = live.begin();
  for (Index b = 0; b < geometry_.links; ++b) {
    const auto first = next;
    const float link_power = links.power()[b];
    const auto shrunk = [&]<class T>(T power, int a) {
      return Shrunk<T>(power, link_power, work.error[a][b], noise * work.gain[a][b]);
    };
    // The mean power of the delays that are left to the link's filter.
    Index left = places;
    double sum = 0;
    for (Index place = 0; place < places && has_cells(part); ++place) {
      const bool is_live = next != live.end() && (*next)->link == b && (*next)->place == place;
      if (is_live && is_ready(**next++, part))
        --left;
      else
        sum += profile(part, b)[place];
    }
    const bool is_whole = left == places;
    const float rest = static_cast<float>(std::max(sum / std::max<Index>(left, 1) - noise, 0.0));
    for (int a = 0; a < horizons.count; ++a) {
      const Shrunk<float> found = shrunk(rest, a);
      work.shrinkage[a][b] = is_whole ? 1 : found.factor;
      work.forecast_error[a][b] = is_whole ? work.error[a][b] : found.error * left / places;
    }

    const Index pairs = geometry_.pairs(b);
    for (Block* const& block : std::span(first, next)) {
      if (!is_ready(*block, part)) continue;
      if (horizons.count == 1) fetch_after(block, part, 0, kTaps);
      Filter own[kMostAnchors];
      wiener_filters(block->spectrum, horizons, splat<V>(noise), W{} + links.missing(part)[b], own);
      const V power = block->spectrum.total();
      const float share = block->own_share;
      const auto link_tap = [&](int a, int age) {
        const int row = 2 * (a * kTaps + age);
        return Z{work.taps[row][b] - V{}, work.taps[row + 1][b] - V{}};
      };
      V factors[kMostAnchors];
      for (int a = 0; a < horizons.count; ++a) {
        const Shrunk<V> shared = shrunk(power, a);
        const V error = shared.error + share * (2 - share) * (own[a].error - shared.error);
        work.forecast_error[a][b] += static_cast<float>(sum_of(error) / (places * N));
        factors[a] = shared.factor;
        if (horizons.count == 1) continue;
        const V on_link = (1 - share) * shared.factor - work.shrinkage[a][b];
        for (int age = 0; age < kTaps; ++age)
          own[a].taps[age] =
              scaled(own[a].taps[age], splat<V>(share)) + scaled(link_tap(a, age), on_link);
      }
      const W* by_age[kTaps];
      for (int age = 0; age < kTaps; ++age) by_age[age] = soundings(*block, part, age);
      Z* const out = &work.corrections[block->storage * kMostAnchors * geometry_.most_pairs];
      for (Index pair = 0; pair < pairs; ++pair) {
        Z x[kTaps];
        COBEAM_UNROLL
        for (int age = 0; age < kTaps; ++age) x[age] = unpacked(by_age[age][pair]);
        const auto filtered = [&](auto tap) COBEAM_INLINE_LAMBDA {
          Z sums[2] = {};
          COBEAM_UNROLL
          for (int age = 0; age < kTaps; ++age)
            sums[age % 2] = multiply_add(sums[age % 2], tap(age), x[age]);
          return sums[0] + sums[1];
        };
        for (int a = 0; a < horizons.count; ++a)
          out[a * pairs + pair] = filtered([&](int age) { return own[a].taps[age]; });
        if (horizons.count > 1) continue;
        // A sounding will judge the two filters, so they are kept apart.
        const Z by_link = filtered([&](int age) { return link_tap(0, age); });
        Z* const guess = &work.guesses[2 * (block->storage * geometry_.most_pairs + pair)];
        guess[0] = scaled(by_link, factors[0]);
        guess[1] = out[pair] - guess[0];
        out[pair] = guess[0] + scaled(guess[1], splat<V>(share)) -
                    scaled(by_link, splat<V>(work.shrinkage[0][b]));
      }
    }
  }
}

void DelayCells::correct(const Part& part, Index column, int anchors, Workspace& work, Z* out,
                         Index stride) const noexcept {
  const Index lowest = geometry_.link_at(column, 0), highest = geometry_.link_at(column, N - 1);
  const auto is_here = [&](const Block* block) {
    return block->link >= lowest && block->link <= highest && is_ready(*block, part);
  };
  if (std::ranges::none_of(blocks(part), is_here)) return;
  const Index delays = delays_for(part.tones), start = column % geometry_.vectors * N;
  for (int a = 0; a < anchors; ++a) {
    std::fill_n(work.delays.data(), delays, Z{});
    for (const Block* block : blocks(part)) {
      if (!is_here(block)) continue;
      const Index first = geometry_.problem.first_antenna[block->link];
      const Index antennas = geometry_.problem.antennas(block->link);
      const Z* from = &work.corrections[block->storage * kMostAnchors * geometry_.most_pairs +
                                        a * geometry_.pairs(block->link) +
                                        column / geometry_.vectors * antennas];
      auto* const to =
          reinterpret_cast<float*>(&work.delays[work.transform.place(block->place * N, delays)]);
      for (Index m = std::max(first, start); m < std::min(first + antennas, start + N); ++m) {
        const auto* cells = reinterpret_cast<const float*>(from + m - first);
        COBEAM_UNROLL
        for (int l = 0; l < N; ++l) {
          float* const at = to + 2 * delays * reversed_lane(l) + m - start;
          at[0] = cells[l];
          at[N] = cells[N + l];
        }
      }
    }
    work.transform.add_tones(part.tones, work.delays.data(), out + a * stride);
  }
}

/// Transforms the sounding, and moves the profile towards it.
void DelayCells::follow_power(const Part& part, const LinkModels& links, Workspace& work) noexcept {
  const Index delays = delays_for(part.tones);
  for (Index column = 0; column < geometry_.columns; ++column) {
    const Z* h = &work.sounded[column * geometry_.tones + part.first_tone];
    work.transform.to_delays(
        part.tones, [&](Index f) { return h[f]; }, &work.delays[column * work.delays_stride]);
  }
  const float pace = 1.0f / static_cast<float>(std::min(part.history.count, kProfileMemory));
  for (Index place = 0; place < delays / N; ++place) {
    float* const sums = work.sums[0];
    std::fill_n(sums, geometry_.links, 0.0f);
    for (Index column = 0; column < geometry_.columns; ++column) {
      const Z* first =
          &work.delays[column * work.delays_stride + work.transform.place(place * N, delays)];
      V sum{};
      for (int l = 0; l < N; ++l) sum += squared(first[l * delays / N]);
      geometry_.collect(sum, column, sums);
    }
    for (Index b = 0; b < geometry_.links; ++b) {
      float& mean = profile(part, b)[place];
      if (pace == 1 || !(links.missing(part)[b] & 1))
        mean = std::lerp(mean, sums[b] / static_cast<float>(N * geometry_.pairs(b)), pace);
    }
  }
}

void DelayCells::choose_live(const Part& part, const LinkModels& links, float error,
                             Workspace& work) noexcept {
  const Index places = delays_for(part.tones) / N;
  const auto number_of = [&](const Block* block) { return block->link * places + block->place; };
  const Index start = capacity_ * part.first_tone / geometry_.tones;
  const Index room = capacity_ * (part.first_tone + part.tones) / geometry_.tones - start;
  const auto first = order_.begin() + start;
  auto end = first + live_[part.first], next = first;

  auto& ranking = work.ranking;
  ranking.clear();
  const float least = std::max((kLiveLevel - 1) * links.noise(),
                               kWorthOfError * error * static_cast<float>(places));
  for (Index i = 0; i < geometry_.links * places; ++i) {
    const bool is_live = next != end && number_of(*next) == i;
    next += is_live;
    const float worth =
        (profile(part, i / places)[i % places] - links.noise()) * (is_live ? kIncumbency : 1);
    if (worth > least) ranking.emplace_back(-worth, i);
  }
  if (std::ssize(ranking) > room) {
    std::ranges::nth_element(ranking, ranking.begin() + room);
    ranking.resize(room);
    std::ranges::sort(ranking, {}, &std::pair<float, Index>::second);
  }

  end = std::partition(first, end, [&](const Block* block) {
    const auto found =
        std::ranges::lower_bound(ranking, number_of(block), {}, &std::pair<float, Index>::second);
    if (found == ranking.end() || found->second != number_of(block)) return false;
    found->first = 0;  // it has a block already
    return true;
  });
  for (const auto& [worth, number] : ranking) {
    if (worth == 0) continue;
    Block& block = **end++;
    block.link = number / places;
    block.place = number % places;
    block.count = 0;
    block.is_fitted = false;
    block.agreement = block.difference = 0;
    block.own_share = kFirstOwnShare;
  }
  std::ranges::sort(first, end, {}, number_of);
  live_[part.first] = end - first;
}

/// With u the link's forecast and d what the block's own adds to it, the best share of d is
///   Re sum((x - u) conj(d)) / sum(|d|^2).
void DelayCells::weigh_filters(Block& block, Index delays, const Workspace& work) const noexcept {
  V agreement{}, difference{};
  for (Index pair = 0; pair < geometry_.pairs(block.link); ++pair) {
    const Z* guess = &work.guesses[2 * (block.storage * geometry_.most_pairs + pair)];
    agreement += dot(cells_of(block, pair, delays, work) - guess[0], guess[1]);
    difference += squared(guess[1]);
  }
  block.agreement = kEvidenceKept * block.agreement + sum_of(agreement);
  block.difference = kEvidenceKept * block.difference + sum_of(difference);
  block.own_share = std::clamp(block.agreement / (block.difference + kTiny), 0.0f, 1.0f);
}

void DelayCells::keep(const Part& part, const LinkModels& links, bool was_forecast, float error,
                      Workspace& work) noexcept {
  if (!has_cells(part) || capacity_ == 0) return;
  const Index delays = delays_for(part.tones);
  follow_power(part, links, work);
  for (Block* block : blocks(part)) {
    // The part has the new sounding already, and the block has not.
    const bool was_ready =
        block->is_fitted && block->count >= std::min(part.history.count - 1, kTaps);
    if (was_forecast && was_ready && !(links.missing(part)[block->link] & 1))
      weigh_filters(*block, delays, work);
  }
  choose_live(part, links, error, work);
  for (Block* block : blocks(part)) {
    W* const newest = soundings(*block, part, 0);
    for (Index pair = 0; pair < geometry_.pairs(block->link); ++pair)
      newest[pair] = packed(cells_of(*block, pair, delays, work));
    block->count += block->count < kHistory;
  }
}

/// The mean covariance of the block's windows of `size` soundings that are spaced like the newest.
/// Returns how many those are.
double DelayCells::measure(const Block& block, const Part& part, int size,
                           Covariance& out) const noexcept {
  Z products[kHistory][kTaps];  // [age][lag]: the sounding `lag` older, times conj(that of `age`)
  const Index pairs = geometry_.pairs(block.link);
  constexpr int kAtOnce = 4;
  for (Index first = 0; first < pairs; first += kAtOnce) {
    Z x[kHistory][kAtOnce];
    for (int age = 0; age < block.count; ++age) {
      const W* words = soundings(block, part, age);
      for (int i = 0; i < kAtOnce; ++i)
        x[age][i] = first + i < pairs ? unpacked(words[first + i]) : Z{};
    }
    for (int age = 0; age < block.count; ++age)
      for (int lag = 0; lag < std::min(size, block.count - age); ++lag) {
        Z sum = first > 0 ? products[age][lag] : Z{};
        COBEAM_UNROLL
        for (int i = 0; i < kAtOnce; ++i)
          sum = multiply_add(sum, x[age + lag][i], conjugate(x[age][i]));
        products[age][lag] = sum;
      }
  }

  int ages[kHistory], windows = 0;
  float weights[kHistory], weight = 1, sum = 0;
  for (int age = 0; age + size <= block.count; ++age, weight *= kWindowWeight)
    if (part.history.is_spaced_like(part.history, age, size)) {
      ages[windows] = age;
      sum += weights[windows++] = weight;
    }
  const V unit = splat<V>(1 / (sum * static_cast<float>(pairs)));
  for (int newer = 0; newer < size; ++newer) {
    Z means[kTaps] = {};
    for (int w = 0; w < windows; ++w) {
      COBEAM_UNROLL
      for (int lag = 0; lag < kTaps; ++lag)
        if (newer + lag < size)
          means[lag] = means[lag] + scaled(products[ages[w] + newer][lag], weights[w] - V{});
    }
    COBEAM_UNROLL
    for (int lag = 0; lag < kTaps; ++lag)
      if (newer + lag < size) out.entries[newer + lag][newer] = scaled(means[lag], unit);
  }
  return windows;
}

void DelayCells::fit(const Part& part, std::int64_t period, const LinkModels& links,
                     Workspace& work) noexcept {
  work.of_cells.size = 0;
  for (Block* const& block : blocks(part)) {
    if (block->count < kLeastSoundings || links.missing(part)[block->link] & 1) continue;
    fetch_after(block, part, kTaps, kHistory);
    const int size = std::min(block->count / 2 + 1, kTaps);
    if (size != work.of_cells.size) work.of_cells.set(part.history, size, period);
    Covariance covariance;
    const double windows = measure(*block, part, size, covariance);
    if (!block->is_fitted)
      for (int line = -kReach; line <= kReach; ++line)
        block->spectrum[line] = links.spectrum(block->link)[line][block->link % N] /
                                (links.power()[block->link] + kTiny) * covariance.entries[0][0].re;
    const bool is_early = block->count < kTaps;
    fit_spectrum(block->spectrum, work.of_cells, covariance,
                 {splat<V>(links.noise()), splat<V>(std::min(windows / kTrustedWindows, 1.0)),
                  is_early ? kEarlySteps : 1});
    block->is_fitted = true;
  }
}

}  // namespace cobeam::tracking
