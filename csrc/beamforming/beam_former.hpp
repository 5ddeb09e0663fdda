// Forms one sync group's beams on one block of subbands: the hot path of every direct method.
#pragma once

#include <memory>

#include "slot/method.hpp"

namespace cobeam {

/// How to price interference and how strong to make each beam.
/// Arrays per user and subband are (users, padded subbands).
struct Rule {
  enum Kind {
    kWaterFill,     // prices from what users receive; limited water-filling
    kProportional,  // the same prices; each signal scaled by its marginal worth
    kRegularised,   // one price for all; beams of equal power
    kZeroForcing,   // an unbounded price; beams of equal power
    kMatched,       // no price; beams of equal power
  };
  Kind kind = kMatched;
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
};

/// One block of one precoder.
struct BeamBlock {
  void* beams;   // (antennas, users, re/im, lanes)
  double* gain;  // per transmitter: gain * beams is the precoder at unit budget
  double* load;  // per transmitter: the power of that
};

/// What the group's beams deliver, (users, padded subbands) each.
struct Delivered {
  double* signal;
  double* interference;
};

enum class Formed {
  kScored,    // `Delivered` is accurate
  kUnscored,  // the beams are usable, but `Delivered` is not to be reported
  kFailed,    // the numbers are not finite
};

/// Holds scratch memory, so each thread needs its own. Threads work on different blocks.
class BeamFormer {
 public:
  virtual ~BeamFormer() = default;

  /// Subbands per block.
  virtual Index lanes() const noexcept = 0;
  virtual Index block_bytes() const noexcept = 0;

  /// `hard` has a flag per cluster, kept from slot to slot, for those that need double precision.
  virtual Formed form(const Slot& slot, const Group& group, Index block, const Rule& rule,
                      BeamBlock to, Delivered delivered, std::uint8_t* hard,
                      Laps laps) noexcept = 0;

  /// Writes the block's subbands with each transmitter's beams times amplitude[] * gain[].
  virtual void write(Index block, BeamBlock from, const double* amplitude,
                     Precoder out) const noexcept = 0;
};

/// `problem` must outlive the result.
std::unique_ptr<BeamFormer> make_beam_former(const Problem& problem, const Options& options);

}  // namespace cobeam
