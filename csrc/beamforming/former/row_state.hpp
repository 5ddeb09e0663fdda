// What the solver of a serving set keeps about each row of the channel (serving_set_solver.hpp).
#pragma once

#include "beamforming/former/beam_former.hpp"
#include "kernels/water_filling.hpp"

namespace cobeam {

template <class V>
struct Received {
  V signal, interference;
};

/// A vector holds one panel. With one tone a row is a layer; with several, see
/// kernels/tone_basis.hpp.
template <class V>
struct RowState {
  V weight;          // zero for a user whom the set does not serve
  V price;           // R^2
  V current, total;  // what it receives from this group, and in all with the noise
  V strength;        // the diagonal of G G^H
  V root, unit;      // R and E
  V inverse_root;    // R^-1
  V excess;          // the diagonal of M, less 1
  V condition;       // its size, before a beam's own tones are taken out
  V kept, own;       // the diagonals of N and of I - N
  V amplitude;       // a
  V column_scale;    // E a
  V energy;          // its square
  V signal, interference;
  Received<V> on_tone;  // of the same number as the row, if there are several

  /// The signal that a rule which `water_fills` gives the user, at this signal per priced power.
  COBEAM_INLINE V signal_at(const Rule& rule, V yield) const noexcept {
    return rule.kind == Rule::kWaterFill
               ? water_fill(current, total, weight * yield, yield * Scalar<V>(rule.seed))
               : weight * yield * (current / total);
  }
};

}  // namespace cobeam
