// Forms one sync group's beams on a pack of subbands: the hot path of every direct method.
#pragma once

#include <memory>

#include "beamforming/former/cell_layout.hpp"
#include "beamforming/method.hpp"
#include "kernels/prefetch.hpp"
#include "model/phase_errors.hpp"

namespace cobeam {

/// How to price interference and how strong to make each beam. Arrays are per cell, unless noted.
struct Rule {
  enum Kind {
    kWaterFill,     // prices from what users receive; limited water-filling
    kProportional,  // the same prices; each signal scaled by its marginal worth
    kRegularised,   // one price for all, which is 0 for the matched filter; beams of equal power
    kZeroForcing,   // an unbounded price; beams of equal power
  };
  Kind kind = kRegularised;
  const double* power_price = nullptr;  // per transmitter

  // kWaterFill and kProportional
  const double* signal = nullptr;       // from all groups
  const double* disturbance = nullptr;  // interference plus noise
  const double* own_signal = nullptr;   // from this group, before `level`
  double level = 1;
  double seed = 0;  // priced power with which a silent user starts

  // kRegularised and kZeroForcing
  double price = 0;
  bool protect_all = false;  // also other groups' users, however few the antennas

  bool water_fills() const noexcept { return kind == kWaterFill || kind == kProportional; }
};

/// What is the same for all subbands of one group's turn.
struct GroupTurn {
  Index group;
  const Rule& rule;
  const double* weights;         // per cell of one pack
  const std::uint8_t* left_out;  // per user: its channel is not to be read
  Delivered delivered;           // to be filled in
  const double* out_amplitude;   // per transmitter, for `Pack::out`; null if no pack has one
  // (users, transmitters), with noise and budgets as 1. The first is priced, and may be null. The
  // second is the part of it that the tones themselves suffer, and their rates count.
  const double *error, *error_on_tones;
  const PhaseErrors* phase_errors;  // null for none; the rule must be one that `water_fills`
};

/// One pack of subbands. Each array starts at the first of them.
struct Pack {
  Index subband;
  Channel h;
  Precoder beams;  // to be filled in, with every budget as 1
  double* load;    // per transmitter, to add the power of those beams to
  // Per serving set, and kept from sweep to sweep: all these subbands need double precision.
  std::uint8_t* all_hard;
  Precoder out;  // the caller's array, which is fetched into the cache; may be null
  bool writes_out;
  Upcoming next_channel;
  // `h` was worked out just now, from more memory than it has itself, and `beams` fetched
  // meanwhile.
  bool is_forecast;
};

struct Formed {
  bool finite = true;
  bool scored = true;  // whether `Delivered` is accurate enough to report
  bool hard = false;   // some subband needed double precision
  bool wrote_out = false;
};

/// Holds scratch memory, so each thread needs its own. Threads work on different packs.
class BeamFormer {
 public:
  virtual ~BeamFormer() = default;

  /// Must precede the packs of a turn, which must outlive them.
  virtual void prepare(const GroupTurn& turn) noexcept = 0;
  /// Writes `out` in passing if it is asked to and the shape allows that.
  virtual Formed form(const Pack& pack, Laps& laps) noexcept = 0;
};

/// The packing that suits the problem on this instruction set.
CellLayout choose_layout(const Problem& problem, const std::vector<Group>& groups,
                         bool double_precision);

/// `problem` has users of one antenna, and must outlive the result, as must `groups`.
std::unique_ptr<BeamFormer> make_beam_former(const Problem& problem,
                                             const std::vector<Group>& groups,
                                             const CellLayout& layout, bool double_precision);

}  // namespace cobeam
