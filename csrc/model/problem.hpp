// The network as solvers see it. Inside them, noise and every budget are 1.
#pragma once

#include <complex>
#include <cstdint>
#include <vector>

#include "kernels/prefetch.hpp"

namespace cobeam {

/// A C-contiguous array of complex64 or complex128 that the caller owns.
template <class Void>
struct ComplexArray {
  Void* data = nullptr;
  bool is_double = false;

  /// Calls visit with a pointer to the interleaved reals.
  template <class Visit>
  decltype(auto) reals(Visit&& visit) const {
    constexpr bool kConst = std::is_const_v<Void>;
    if (is_double)
      return visit(static_cast<std::conditional_t<kConst, const double, double>*>(data));
    return visit(static_cast<std::conditional_t<kConst, const float, float>*>(data));
  }

  Index bytes(Index entries) const noexcept { return entries * (is_double ? 16 : 8); }
  /// The same array without its first `entries`. Null stays null.
  ComplexArray from(Index entries) const noexcept {
    using Byte = std::conditional_t<std::is_const_v<Void>, const char, char>;
    return {data ? static_cast<Byte*>(data) + bytes(entries) : nullptr, is_double};
  }
  Upcoming upcoming(Index entries) const noexcept { return {data, data ? bytes(entries) : 0}; }
  ComplexArray<const void> read_only() const noexcept { return {data, is_double}; }
};
using Channel = ComplexArray<const void>;  // (subbands, tones, users, rx, antennas)
using Precoder = ComplexArray<void>;       // (subbands, antennas, users, streams)

template <class T>
const std::complex<T>* as_complex(const T* reals) noexcept {
  return reinterpret_cast<const std::complex<T>*>(reals);
}

struct Problem {
  Index subbands = 0, users = 0;
  std::vector<Index> first_antenna;      // per transmitter, and one past the end
  std::vector<Index> group;              // per transmitter, numbered from 0 without gaps
  std::vector<double> budget;            // watts per transmitter
  std::vector<double> noise;             // watts per user
  std::vector<std::uint8_t> serving;     // (users, transmitters)
  Index rx = 1, streams = 1;             // of each user
  Index tones = 1;                       // of each subband, which share its beams
  std::vector<double> phase_error = {};  // radians rms per transmitter, or empty for none

  Index tone_entries() const noexcept { return users * rx * antennas(); }
  Index channel_entries() const noexcept { return tones * tone_entries(); }  // of one subband
  Index precoder_entries() const noexcept { return antennas() * users * streams; }
  Index transmitters() const noexcept { return std::ssize(budget); }
  Index antennas() const noexcept { return first_antenna.back(); }
  Index antennas(Index b) const noexcept { return first_antenna[b + 1] - first_antenna[b]; }
  bool serves(Index b, Index user) const noexcept {
    return budget[b] > 0 && serving[user * transmitters() + b];
  }

  /// For each sync group that can transmit, its transmitters that have a budget and a user.
  std::vector<std::vector<Index>> active_groups() const;
};

/// sinr[tone][user] of a precoder in double precision, over `count` subbands. For a user of several
/// antennas it is the SINR at which one antenna would have the same rate.
void sinr_of(const Problem& problem, Channel h, Channel precoder, Index count, double* sinr);

/// Neighbouring antennas.
struct AntennaRun {
  Index first, count;
};

/// The users that one sync group serves from the same transmitters; they share a factorisation.
struct ServingSet {
  std::vector<Index> transmitters, users;
  std::vector<AntennaRun> runs;
  Index antennas = 0;
};

struct Group {
  std::vector<Index> transmitters;
  std::vector<ServingSet> sets;
  std::vector<std::uint8_t> serves;  // per user
};

/// The antennas of these transmitters.
std::vector<AntennaRun> runs_of(const Problem& problem, const std::vector<Index>& transmitters);

std::vector<Group> split_into_serving_sets(const Problem& problem);

}  // namespace cobeam
