// Greedy selection in the uplink that is dual to pricing's downlink.
//
// There user k sends with its interference price lambda_k = w_k / I_k, where I_k is the noise and
// the forecast's error that it hears when all budgets are spent. The antennas of transmitter b
// hear the noise
//   D_b = subbands * sum_k lambda_k / transmitters + sum_k lambda_k e_kb,
// which is the price of its power. With G = Lambda^1/2 H D^-1/2 and N = (I + G G^H)^-1 over the
// rows of the picked users, user k has the SINR 1 / N_kk - 1.
//
// D is found once, for the users at the head of the shortlist. Since it grows with the sum W of the
// weights, the SINRs of any other set are scaled by that of the head over its own.
//
// Eliminating the picked rows from I + G G^H leaves, for a row c that is not picked, the Schur
// complement s_c and the column u_c = N G g_c^H. Picking c would give it the SINR s_c - 1, and add
// |u_jc|^2 / s_c to N_jj. So all candidates are judged at once, one in each lane, and of G G^H only
// the picked rows are ever formed.
#include "scheduling/user_selector.hpp"

#include "beamforming/former/channel_intake.hpp"
#include "kernels/logarithm.hpp"

namespace cobeam {
namespace selector_lanes {

constexpr int N = kWideBytes / 4;
using P = Packing<float, N, 1>;
using V = P::V;

// A user's price is lowered until its SINR is at most this, which single precision can resolve.
constexpr double kMostSinr = 1e5;
// One subband counts for at most 1 + SINR of this, so that a product over the samples is finite.
constexpr float kMostPerSample = 1 << 14;

class GreedySelector final : public UserSelector {
 public:
  GreedySelector(const Problem& problem, SelectionRules rules)
      : problem_(problem),
        rules_(std::move(rules)),
        group_(whole_network(problem)),
        user_panels_(divide_up(problem.users, N)),
        panels_(user_panels_ * problem.tones),
        antennas_(group_.sets[0].antennas),
        most_pivots_(rules_.layers * problem.tones),
        intake_(problem_),
        channel_(problem.channel_entries(), Pages::kSmall),
        priced_(rules_.samples * panels_ * antennas_, Pages::kSmall),
        own_rows_(2 * antennas_),
        schur_(rules_.samples * panels_, Pages::kSmall),
        factor_(rules_.samples * most_pivots_ * panels_, Pages::kSmall),
        columns_(rules_.samples * rules_.layers * panels_, Pages::kSmall),
        inverse_schur_(rules_.samples * panels_, Pages::kSmall),
        link_power_(problem.transmitters() * panels_, Pages::kSmall),
        kept_(rules_.samples * rules_.layers),
        root_price_(panels_),
        row_scale_(rules_.samples * panels_),
        weight_(user_panels_),
        trust_(user_panels_),
        worth_(user_panels_),
        disturbance_(problem.users),
        gain_(problem.transmitters()),
        is_empty_(problem.users),
        free_layers_(rules_.class_layers) {
    picked_.reserve(rules_.layers);
  }

  void select(const Shortlist& list, double* power, double* deviation) noexcept override {
    set_prices(list);
    std::fill_n(link_power_.data(), problem_.transmitters() * panels_, V{});
    for (Index s = 0; s < rules_.samples; ++s) read_sample(list, s);
    describe_links(list, power, deviation);

    picked_.clear();
    picked_weight_ = pivots_ = 0;
    std::ranges::copy(rules_.class_layers, free_layers_.begin());
    const std::span<Candidate> candidates = list.candidates;
    for (Index c = 0; c < problem_.users; ++c) candidates[c].is_picked = false;
    for (Index c = 0; c < problem_.users; ++c)
      if (candidates[c].stays && is_open(candidates[c])) pick(candidates, c);
    for (double worth = picked_.empty() ? -1 : present_worth(candidates);
         std::ssize(picked_) < rules_.layers;) {
      judge_all(candidates);
      Index best = -1;
      for (Index c = 0; c < problem_.users; ++c)
        if (worth_[c / N][c % N] > worth && is_open(candidates[c])) {
          worth = worth_[c / N][c % N];
          best = c;
        }
      if (best < 0) break;
      pick(candidates, best);
    }
    for (Index j = 0; j < std::ssize(picked_); ++j)
      candidates[picked_[j]].sinr = std::exp2(present_rate(j, 1)) - 1;
  }

 private:
  /// All transmitters that can send, as if they were one sync group that serves everybody.
  static Group whole_network(const Problem& problem) {
    ServingSet set;
    for (Index b = 0; b < problem.transmitters(); ++b) {
      if (!(problem.budget[b] > 0)) continue;
      set.transmitters.push_back(b);
      set.antennas += problem.antennas(b);
    }
    set.runs = runs_of(problem, set.transmitters);
    return {set.transmitters, {set}, {}};
  }

  bool is_open(const Candidate& candidate) const noexcept {
    return !candidate.is_picked && free_layers_[candidate.serving_class] > 0 &&
           candidate.is_covered;
  }

  Index mean_panel(Index candidate) const noexcept { return candidate / N * problem_.tones; }
  ByPanel<Split<V>> priced(Index sample) const noexcept {
    return {&priced_[sample * panels_ * antennas_], antennas_};
  }
  Split<V>* factor_row(Index sample, Index pivot) const noexcept {
    return &factor_[(sample * most_pivots_ + pivot) * panels_];
  }
  Split<V>* column_row(Index sample, Index j) const noexcept {
    return &columns_[(sample * rules_.layers + j) * panels_];
  }

  /// Finds lambda and D. Noise and budgets are 1.
  void set_prices(const Shortlist& list) noexcept {
    const Index transmitters = problem_.transmitters();
    const auto subbands = static_cast<double>(problem_.subbands);
    const auto error = [&, per_noise = 1 / problem_.noise[0]](Index c, Index b) {
      return list.error[c * transmitters + b] * problem_.budget[b] * per_noise;
    };
    double head_price = 0;
    std::fill(gain_.begin(), gain_.end(), 0.0);
    head_weight_ = 0;
    for (Index c = 0, head = 0; c < problem_.users; ++c) {
      const Candidate& candidate = list.candidates[c];
      double heard = 0;
      for (Index b = 0; b < transmitters; ++b) heard += error(c, b);
      disturbance_[c] = 1 + heard / subbands;
      const double price = candidate.weight / disturbance_[c];
      is_empty_[c] = !(price > 0);
      weight_[c / N][c % N] = static_cast<float>(candidate.weight);
      trust_[c / N][c % N] = static_cast<float>(candidate.trust);
      for (Index t = 0; t < problem_.tones; ++t)
        root_price_[mean_panel(c) + t][c % N] = is_empty_[c] ? 0 : std::sqrt(price);
      if (is_empty_[c] || head++ >= rules_.layers) continue;
      head_weight_ += candidate.weight;
      head_price += price;
      for (const Index b : group_.transmitters) gain_[b] += price * error(c, b);
    }
    for (const Index b : group_.transmitters)
      gain_[b] = 1 / std::sqrt(gain_[b] + subbands * head_price /
                                              static_cast<double>(group_.transmitters.size()));
    intake_.prepare(group_, gain_.data(), is_empty_.data());
  }

  /// Finds G on one subband, and the diagonal from which its elimination starts.
  void read_sample(const Shortlist& list, Index sample) noexcept {
    const ServingSet& set = group_.sets[0];
    const bool is_last = sample + 1 == rules_.samples;
    list.channel.read(list.subbands[sample], 1, {0, problem_.antennas()}, channel_.data(),
                      is_last ? Upcoming{} : list.channel.memory_of(list.subbands[sample + 1], 1));
    intake_.read({channel_.data(), false}, 1, set);
    V *const schur = &schur_[sample * panels_], *const scale = &row_scale_[sample * panels_];
    for (Index panel = 0; panel < panels_; ++panel) {
      const WithSum<V>* entry = intake_.channel()[panel];
      Split<V>* kept = priced(sample)[panel];
      schur[panel] = V{};
      for (const Index b : set.transmitters) {
        V power{};
        for (Index m = 0; m < problem_.antennas(b); ++m, ++entry)
          power += squared(*kept++ = {entry->re, entry->im});
        link_power_[b * panels_ + panel] += power;
        schur[panel] += power;
      }
    }
    for (Index mean = 0; mean < panels_; mean += problem_.tones) {
      const V most = square_root(static_cast<float>(kMostSinr) / schur[mean]);
      for (Index panel = mean; panel < mean + problem_.tones; ++panel) {
        scale[panel] = at_most(root_price_[panel], most);
        schur[panel] = 1 + schur[panel] * scale[panel] * scale[panel];
      }
    }
  }

  /// What can be said of each candidate on its own.
  void describe_links(const Shortlist& list, double* power, double* deviation) noexcept {
    const Index transmitters = problem_.transmitters();
    const auto samples = static_cast<double>(rules_.samples);
    for (Index panel = 0; panel < user_panels_; ++panel) {
      const Index first = panel * N, lanes = std::min<Index>(N, problem_.users - first);
      double amplitude[N] = {};  // with every budget spent
      for (const Index b : group_.transmitters) {
        const V* sums = &link_power_[b * panels_ + mean_panel(first)];
        const double unit = 1 / (samples * gain_[b] * gain_[b]), root_unit = std::sqrt(unit);
        const double per_antenna = unit * problem_.noise[0] /
                                   (problem_.budget[b] * static_cast<double>(problem_.antennas(b)));
        V deviations{};
        for (Index t = 1; t < problem_.tones; ++t) deviations += sums[t];
        const V whole = sums[0] + deviations, root = square_root(sums[0]);
        for (Index l = 0; l < N; ++l) amplitude[l] += root_unit * root[l];
        for (Index l = 0; l < lanes; ++l) {
          power[(first + l) * transmitters + b] = per_antenna * whole[l];
          deviation[(first + l) * transmitters + b] = per_antenna * deviations[l];
        }
      }
      const double least = rules_.least_sinr * static_cast<double>(problem_.subbands);
      for (Index l = 0, c = first; l < lanes; ++l, ++c)
        list.candidates[c].is_covered =
            !is_empty_[c] && amplitude[l] * amplitude[l] >= least * disturbance_[c];
    }
    for (Index panel = 0; panel < user_panels_; ++panel) {
      // As if its weight were the head's mean.
      const V usual =
          static_cast<float>(head_weight_ / static_cast<double>(rules_.layers)) / weight_[panel];
      const V rate =
          rate_of([&](Index s) { return schur_[s * panels_ + panel * problem_.tones] - 1; },
                  trust_[panel] * usual);
      for (Index c = panel * N; c < std::min(problem_.users, (panel + 1) * N); ++c)
        list.candidates[c].usual_rate =
            is_empty_[c] ? 0 : std::min<double>(rate[c % N], rules_.top_rate);
    }
  }

  /// The mean over the samples of log2(1 + scale * sinr(sample)).
  template <class Sinr>
  COBEAM_INLINE V rate_of(Sinr sinr, V scale) const noexcept {
    V product = splat<V>(1);
    for (Index s = 0; s < rules_.samples; ++s)
      product *= at_most(1 + scale * at_least(sinr(s), V{}), splat<V>(kMostPerSample));
    return rough_log2(product) * (1 / static_cast<float>(rules_.samples));
  }

  /// What a scheme can make of a rate.
  COBEAM_INLINE V usable(V rate) const noexcept {
    return rate < static_cast<float>(rules_.least_rate) ? V{}
                                                        : at_most(rate, splat<V>(rules_.top_rate));
  }

  float present_rate(Index j, double trust) const noexcept {
    return rate_of([&](Index s) { return splat<V>(1 / kept_[s * rules_.layers + j] - 1); },
                   splat<V>(trust * head_weight_ / picked_weight_))[0];
  }

  double present_worth(std::span<const Candidate> candidates) const noexcept {
    double worth = 0;
    for (Index j = 0; j < std::ssize(picked_); ++j) {
      const Candidate& user = candidates[picked_[j]];
      worth += user.weight * usable(splat<V>(present_rate(j, user.trust)))[0];
    }
    return worth;
  }

  /// Sets `worth_` to the weighted sum rate that the picked users would have with each candidate.
  void judge_all(std::span<const Candidate> candidates) noexcept {
    for (Index i = 0; i < rules_.samples * panels_; ++i) inverse_schur_[i] = 1 / schur_[i];
    for (Index panel = 0, tones = problem_.tones; panel < user_panels_; ++panel) {
      const Index mean = panel * tones;
      const V share =
          static_cast<float>(head_weight_) / (static_cast<float>(picked_weight_) + weight_[panel]);
      const V own =
          rate_of([&](Index s) { return schur_[s * panels_ + mean] - 1; }, share * trust_[panel]);
      // The first is picked whatever its rate, so that a slot is never wasted.
      V worth = weight_[panel] *
                (picked_.empty() ? at_most(own, splat<V>(rules_.top_rate)) : usable(own));
      for (Index j = 0; j < std::ssize(picked_); ++j) {
        const Candidate& user = candidates[picked_[j]];
        const auto sinr = [&](Index s) COBEAM_INLINE_LAMBDA {
          const Split<V>* column = column_row(s, j) + mean;
          const V* inverse_schur = &inverse_schur_[s * panels_ + mean];
          V kept = splat<V>(kept_[s * rules_.layers + j]);
          for (Index t = 0; t < tones; ++t) kept += squared(column[t]) * inverse_schur[t];
          return 1 / kept - 1;
        };
        worth += static_cast<float>(user.weight) *
                 usable(rate_of(sinr, share * static_cast<float>(user.trust)));
      }
      worth_[panel] = worth;
    }
  }

  void pick(std::span<Candidate> candidates, Index c) noexcept {
    candidates[c].is_picked = true;
    --free_layers_[candidates[c].serving_class];
    picked_weight_ += candidates[c].weight;
    // The mean comes last, so that it alone needs a row in `columns_`.
    for (Index s = 0; s < rules_.samples; ++s) {
      Index t = problem_.tones - 1, pivot = pivots_;
      for (; t > 0; t -= 2, pivot += 2) gram_rows<2>(s, mean_panel(c) + t, c % N, pivot);
      if (t == 0) gram_rows<1>(s, mean_panel(c), c % N, pivot);
    }
    for (Index t = problem_.tones - 1; t >= 0; --t, ++pivots_)
      for (Index s = 0; s < rules_.samples; ++s) eliminate(s, mean_panel(c) + t, c % N, t == 0);
    picked_.push_back(c);
  }

  /// Writes rows of G G^H where the factor's rows will be, from `pivot` on. They are those of one
  /// lane in the panels from `last_panel` down.
  template <int Rows>
  void gram_rows(Index sample, Index last_panel, Index lane, Index pivot) noexcept {
    const ByPanel<Split<V>> g = priced(sample);
    const V* const scale = &row_scale_[sample * panels_];
    for (Index m = 0; m < antennas_; ++m)
      for (int r = 0; r < Rows; ++r)
        own_rows_[m * Rows + r] = {g[last_panel - r][m].re[lane], g[last_panel - r][m].im[lane]};
    in_tiles([&]<int Panels>(Index first) COBEAM_INLINE_LAMBDA {
      Split<V> sums[Rows][Panels] = {};
      for (Index m = 0; m < antennas_; ++m) {
        COBEAM_UNROLL
        for (int i = 0; i < Rows * Panels; ++i) {
          const int r = i / Panels, p = i % Panels;
          const Split<float>& own = own_rows_[m * Rows + r];
          sums[r][p] = multiply_add(sums[r][p], {P::broadcast(&own.re), P::broadcast(&own.im)},
                                    conjugate(g[first + p][m]));
        }
      }
      COBEAM_UNROLL
      for (int i = 0; i < Rows * Panels; ++i) {
        const int r = i / Panels, p = i % Panels;
        factor_row(sample, pivot + r)[first + p] =
            scaled(sums[r][p], scale[first + p] * P::of_user(scale[last_panel - r], lane));
      }
    });
  }

  /// Visits the panels in tiles whose sums fit the registers.
  template <class Visit>
  COBEAM_INLINE void in_tiles(Visit visit) const noexcept {
    constexpr int kTile = kRegisters / 10;
    Index first = 0;
    for (; first + kTile <= panels_; first += kTile) visit.template operator()<kTile>(first);
    for (; first < panels_; ++first) visit.template operator()<1>(first);
  }

  /// One step of Cholesky's method on the row in this lane of this panel.
  void eliminate(Index sample, Index pivot_panel, Index lane, bool is_mean) noexcept {
    V* const schur = &schur_[sample * panels_];
    Split<V>*const factor = factor_row(sample, 0), *const row = factor_row(sample, pivots_);
    const float inverse_pivot = 1 / schur[pivot_panel][lane];
    const V inverse_root = splat<V>(std::sqrt(inverse_pivot));
    const auto at_pivot = [&](const Split<V>* of) COBEAM_INLINE_LAMBDA {
      return Split<V>{P::of_user(of[pivot_panel].re, lane), P::of_user(of[pivot_panel].im, lane)};
    };
    in_tiles([&]<int Panels>(Index first) COBEAM_INLINE_LAMBDA {
      Split<V> sums[Panels];
      COBEAM_UNROLL
      for (int p = 0; p < Panels; ++p) sums[p] = row[first + p];
      for (const Split<V>* earlier = factor; earlier != row; earlier += panels_) {
        const Split<V> z = at_pivot(earlier), minus_conjugate{-z.re, z.im};
        COBEAM_UNROLL
        for (int p = 0; p < Panels; ++p)
          sums[p] = multiply_add(sums[p], minus_conjugate, earlier[first + p]);
      }
      COBEAM_UNROLL
      for (int p = 0; p < Panels; ++p) {
        row[first + p] = scaled(sums[p], inverse_root);
        schur[first + p] = at_least(schur[first + p] - squared(row[first + p]), splat<V>(1));
      }
    });
    const Index users = std::ssize(picked_);
    for (Index j = 0; j < users; ++j) {
      Split<V>* const column = column_row(sample, j);
      const Split<V> z = at_pivot(column), factor_of_row = scaled(z, -inverse_root);
      kept_[sample * rules_.layers + j] += squared(z)[0] * inverse_pivot;
      for (Index panel = 0; panel < panels_; ++panel)
        column[panel] = multiply_add(column[panel], factor_of_row, row[panel]);
    }
    if (!is_mean) return;
    kept_[sample * rules_.layers + users] = inverse_pivot;
    for (Index panel = 0; panel < panels_; ++panel)
      column_row(sample, users)[panel] = scaled(row[panel], inverse_root);
  }

  const Problem problem_;
  const SelectionRules rules_;
  const Group group_;
  const Index user_panels_, panels_, antennas_, most_pivots_;
  ChannelIntake<P> intake_;
  Buffer<std::complex<float>> channel_;
  Buffer<Split<V>> priced_;             // (samples, panels, antennas): H D^-1/2
  std::vector<Split<float>> own_rows_;  // (antennas, at most 2): a picked user's rows of that
  Buffer<V> schur_;                     // (samples, panels): s
  Buffer<Split<V>> factor_;   // (samples, pivots, panels): the rows of the Cholesky factor
  Buffer<Split<V>> columns_;  // (samples, picked users, panels): u
  Buffer<V> inverse_schur_;
  Buffer<V> link_power_;     // (transmitters, panels): of H D^-1/2, summed over the samples
  std::vector<float> kept_;  // (samples, picked users): N_jj
  Buffer<V> root_price_;     // per panel
  Buffer<V> row_scale_;      // (samples, panels): that, lowered where the SINR would be too high
  Buffer<V> weight_, trust_, worth_;  // per panel of candidates
  std::vector<double> disturbance_;   // per candidate: I
  std::vector<double> gain_;          // per transmitter: D^-1/2
  std::vector<std::uint8_t> is_empty_;
  std::vector<Index> free_layers_, picked_;
  double head_weight_ = 0, picked_weight_ = 0;
  Index pivots_ = 0;
};

}  // namespace selector_lanes

std::unique_ptr<UserSelector> make_user_selector(const Problem& problem, SelectionRules rules) {
  return std::make_unique<selector_lanes::GreedySelector>(problem, std::move(rules));
}

}  // namespace cobeam
