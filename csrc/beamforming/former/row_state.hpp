// What the solver of a serving set keeps about each row of the channel (serving_set_solver.hpp).
#pragma once

namespace cobeam {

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
};

}  // namespace cobeam
