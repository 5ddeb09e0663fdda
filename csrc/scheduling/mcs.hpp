// Modulation and coding schemes, and the size of a transport block (3GPP TS 38.214, 5.1.3).
#pragma once

#include <cstdint>
#include <numbers>
#include <span>

#include "kernels/simd.hpp"

namespace cobeam {

struct Scheme {
  int modulation;    // bits of a symbol
  double code_rate;  // in 1024ths

  /// bit/s/Hz
  double efficiency() const noexcept { return modulation * code_rate / 1024; }
};

/// Table 5.1.3.1-1, which goes up to 64-QAM, or table 5.1.3.1-2, which goes up to 256-QAM.
std::span<const Scheme> mcs_table(bool up_to_256_qam) noexcept;

/// How far from Shannon's bound a scheme loses one block in ten. docs/scheduling.md compares this
/// with NR's codes.
inline constexpr double kGapDb = 2.5;

inline double to_db(double ratio) noexcept { return 10 * std::log10(ratio); }
inline double from_db(double level) noexcept { return std::exp(level * (std::numbers::ln10 / 10)); }

/// The SINR in dB at which a flat channel has this capacity, in bit/s/Hz.
inline double shannon_sinr_db(double rate) noexcept { return to_db(std::exp2(rate) - 1); }

/// The bits that one layer carries on so many resource blocks, each with so many resource elements
/// for data.
std::int64_t transport_block_bits(Scheme scheme, Index blocks, Index elements) noexcept;

}  // namespace cobeam
