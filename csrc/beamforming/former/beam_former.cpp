#include "beamforming/former/beam_former.hpp"

#include <bit>

#include "beamforming/former/serving_set_solver.hpp"

namespace cobeam {
namespace {

constexpr int kSingleLanes = kWideBytes / 4, kDoubleLanes = kWideBytes / 8;
constexpr Index kLeastPanel = 4;  // users
// A block holds about this much of users^2 x antennas, which takes a few microseconds.
constexpr Index kBlockWork = 16 * 16 * 64, kMostBlockSubbands = 16;
// Beyond this factor from 1, the root of a power price takes single precision out of its range.
constexpr double kGainRange = 1e8;

using DoublePacking = Packing<double, kDoubleLanes, 1>;

/// Single precision on packs of `Subbands`, or none at all for 0. A subband that is too hard for
/// it is formed again in double precision.
template <int Subbands>
class PackFormer final : public BeamFormer {
  struct Absent {
    Absent(const Problem&, const std::vector<Group>&, const CellLayout&, Index) {}
  };
  using Single =
      std::conditional_t<Subbands == 0, Absent,
                         ServingSetSolver<Packing<float, kSingleLanes, std::max(Subbands, 1)>>>;

 public:
  PackFormer(const Problem& problem, const std::vector<Group>& groups, const CellLayout& layout)
      : problem_(problem),
        groups_(groups),
        layout_(layout),
        tables_(make_set_tables(problem, groups, layout)),
        gain_(problem.transmitters()),
        single_(problem, groups, layout, most_bins()),
        double_(problem, groups, layout, most_bins()) {}

  void prepare(const GroupTurn& turn) noexcept override {
    turn_ = &turn;
    const Group& group = groups_[turn.group];
    sets_ = &tables_[turn.group];
    fills_the_pack_ = group.sets[0].antennas == problem_.antennas() &&
                      std::ssize(group.sets[0].users) == problem_.users;
    in_single_range_ = true;
    for (const Index b : group.transmitters) {
      gain_[b] = 1 / std::sqrt(turn.rule.power_price[b]);
      in_single_range_ &= gain_[b] > 1 / kGainRange && gain_[b] < kGainRange;
    }
    double_is_prepared_ = false;
    if constexpr (Subbands > 0) single_.prepare(turn, group, gain_.data());
  }

  Formed form(const Pack& pack, Laps& laps) noexcept override {
    const Index live = std::min(layout_.pack_subbands, problem_.subbands - pack.subband);
    const Index cell = layout_.cell(pack.subband, 0), sets = std::ssize(*sets_);
    clear(turn_->delivered, cell);
    for (Index t = 0; t < layout_.tones && layout_.tones > 1; ++t)
      clear(turn_->delivered.on_tone(t), cell);
    const unsigned all = (1u << live) - 1;
    Formed formed;
    for (Index s = 0; s < sets; ++s) {
      Task task{*turn_, (*sets_)[s], laps, pack.subband, live, pack.h, pack.beams, {}, {}, {}};
      plan_fetching(pack, s, task);
      const ServingSet& set = task.tables.set;
      if (turn_->phase_errors && turn_->phase_errors->is_any_among(set.transmitters)) {
        task.is_out_of_phase = StationWhitening<DoublePacking>::suits(problem_, set);
        formed.scored &= task.is_out_of_phase;
      }
      unsigned hard = all;
      if constexpr (Subbands > 0) {
        if (in_single_range_ && !pack.all_hard[s]) {
          single_.plan(task);
          hard = single_.rounding().hard_subbands() & all;
          const bool writes_out =
              pack.writes_out && fills_the_pack_ && !pack.out.is_double && !hard;
          float* out = writes_out ? static_cast<float*>(pack.out.data) : nullptr;
          if (hard != all && !single_.apply(task, out, pack.load)) hard = all;
          formed.wrote_out = writes_out && !hard;
        }
      }
      if (hard == 0) [[likely]]
        continue;
      pack.all_hard[s] = form_in_double(task, hard, pack.load, formed) == all;
      if (!formed.finite) break;
    }
    return formed;
  }

 private:
  void clear(Delivered delivered, Index first_cell) const noexcept {
    using Cells = Vector<double, 2>;
    for (Index i = first_cell; i < first_cell + layout_.pack_cells(); i += 2) {
      store(delivered.signal + i, Cells{});
      store(delivered.interference + i, Cells{});
    }
  }

  Index most_bins() const noexcept {
    Index most = 0;
    for (const auto& sets : tables_)
      for (const SetTables& set : sets) most = std::max(most, std::ssize(set.transmitter_of_bin));
    return most;
  }

  /// The sets of a lone group fetch what is needed next during their loops, a share each. One of
  /// several groups needs only its own antennas, which it asks for at once.
  void plan_fetching(const Pack& pack, Index s, Task& task) const noexcept {
    const Index entries = task.live * problem_.precoder_entries(), users = problem_.users;
    const ServingSet& set = task.tables.set;
    if (pack.is_forecast) {
      if (groups_.size() > 1) return;
      const Index sets = std::ssize(*sets_);
      task.during_product = pack.out.upcoming(pack.writes_out ? entries : 0).part(s, sets);
      task.during_gram = pack.next_channel.part(2 * s, 2 * sets);
      task.during_inverse = pack.next_channel.part(2 * s + 1, 2 * sets);
    } else if (fills_the_pack_) {
      task.during_gram = pack.beams.upcoming(entries);
      task.during_inverse = pack.out.upcoming(entries);
      task.during_product = pack.next_channel;
    } else if (groups_.size() == 1) {
      const Index sets = std::ssize(*sets_);
      task.during_gram = pack.beams.upcoming(entries).part(s, sets);
      task.during_inverse = pack.out.upcoming(pack.writes_out ? entries : 0).part(s, sets);
      task.during_product = pack.next_channel.part(s, sets);
    } else if (pack.next_channel.bytes > 0) {
      const Channel next{pack.next_channel.data, pack.h.is_double};
      for (const AntennaRun run : set.runs) {
        for (Index row = 0; next.bytes(row) < pack.next_channel.bytes; row += problem_.antennas())
          fetch(next.from(row + run.first).upcoming(run.count));
      }
      const auto beams_of = [&](AntennaRun run) {
        return pack.beams.from(run.first * users).upcoming(run.count * users);
      };
      task.during_gram = beams_of(set.runs.front());
      task.during_inverse = beams_of(set.runs.back());
    }
  }

  /// Forms the subbands whose bit is set, and returns the bits of those that did need it.
  [[gnu::noinline]] unsigned form_in_double(const Task& pack, unsigned subbands, double* load,
                                            Formed& formed) noexcept {
    if (!std::exchange(double_is_prepared_, true))
      double_.prepare(*turn_, groups_[turn_->group], gain_.data());
    unsigned hard = 0;
    for (Index f = 0; f < pack.live && formed.finite; ++f) {
      if (!(subbands >> f & 1)) continue;
      Task task = pack;
      task.subband += f;
      task.live = 1;
      task.h = pack.h.from(f * problem_.channel_entries());
      task.beams = pack.beams.from(f * problem_.precoder_entries());
      double_.plan(task);
      const Needs needs = double_.rounding().needs();
      formed.finite = needs != Needs::kFiniteInput && double_.apply(task, nullptr, load);
      formed.scored &= needs <= (Subbands > 0 ? Needs::kDoubleArithmetic : Needs::kDouble);
      hard |= (needs != Needs::kSingle) << f;
    }
    formed.hard |= hard != 0;
    return hard;
  }

  const Problem& problem_;
  const std::vector<Group>& groups_;
  const CellLayout layout_;
  const std::vector<std::vector<SetTables>> tables_;
  std::vector<double> gain_;  // D^-1/2, per transmitter
  Single single_;
  ServingSetSolver<DoublePacking> double_;
  const GroupTurn* turn_ = nullptr;
  const std::vector<SetTables>* sets_ = nullptr;
  bool fills_the_pack_ = false;  // one set has every antenna and user
  bool in_single_range_ = false, double_is_prepared_ = false;
};

/// The work grows with the square of the padded users and with the padded subbands. Beyond that,
/// wide panels take fewer instructions, unless serving sets have so few users that they leave them
/// empty.
Index cheapest_panel(const Problem& problem, const std::vector<Group>& groups) {
  constexpr double kCostOfPacking = 0.08, kCostOfEmptyLanes = 0.02;  // measured, per lane
  Index sets = 0, served = 0, best = kSingleLanes;
  for (const Group& group : groups)
    for (const ServingSet& set : group.sets) ++sets, served += std::ssize(set.users);
  const bool sets_are_small = served <= kLeastPanel * sets;
  double least = kInfinity;
  for (Index panel = kSingleLanes, pack = 1; panel >= kLeastPanel; panel /= 2, pack *= 2) {
    const auto users = static_cast<double>(round_up(problem.users, panel));
    const double extra = sets_are_small ? kCostOfEmptyLanes * static_cast<double>(panel)
                                        : kCostOfPacking * static_cast<double>(pack);
    const double cost =
        users * users * static_cast<double>(round_up(problem.subbands, pack)) * (1 + extra);
    if (cost < least) least = cost, best = panel;
  }
  return best;
}

}  // namespace

CellLayout choose_layout(const Problem& problem, const std::vector<Group>& groups,
                         bool double_precision) {
  const Index panel = double_precision ? kDoubleLanes : cheapest_panel(problem, groups);
  const Index pack = double_precision ? 1 : kSingleLanes / panel;
  const Index rows = problem.users * problem.tones, work = rows * rows * problem.antennas();
  const auto block =
      static_cast<Index>(std::bit_floor(static_cast<std::size_t>(kBlockWork / work)));
  return {problem.subbands, pack, std::clamp(block, pack, kMostBlockSubbands),
          round_up(problem.users, panel), problem.tones};
}

std::unique_ptr<BeamFormer> make_beam_former(const Problem& problem,
                                             const std::vector<Group>& groups,
                                             const CellLayout& layout, bool double_precision) {
  if (double_precision) return std::make_unique<PackFormer<0>>(problem, groups, layout);
  if constexpr (kSingleLanes >= 4 * kLeastPanel)
    if (layout.pack_subbands == 4)
      return std::make_unique<PackFormer<kSingleLanes / kLeastPanel>>(problem, groups, layout);
  if (layout.pack_subbands == 2)
    return std::make_unique<PackFormer<(kSingleLanes > kLeastPanel ? 2 : 1)>>(problem, groups,
                                                                              layout);
  return std::make_unique<PackFormer<1>>(problem, groups, layout);
}

}  // namespace cobeam
