// Modulation and coding schemes, and the size of a transport block (3GPP TS 38.214, 5.1.3).
#pragma once

#include <cstdint>
#include <span>

#include "kernels/decibels.hpp"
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

/// The bits that one layer carries on so many resource blocks, each with so many resource elements
/// for data.
std::int64_t transport_block_bits(Scheme scheme, Index blocks, Index elements) noexcept;

}  // namespace cobeam
