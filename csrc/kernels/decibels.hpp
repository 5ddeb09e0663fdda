// Ratios of power in decibels.
#pragma once

#include <cmath>
#include <numbers>

namespace cobeam {

inline double to_db(double ratio) noexcept { return 10 * std::log10(ratio); }
inline double from_db(double level) noexcept { return std::exp(level * (std::numbers::ln10 / 10)); }

/// The SINR in dB at which a flat channel has this capacity, in bit/s/Hz.
inline double shannon_sinr_db(double rate) noexcept { return to_db(std::exp2(rate) - 1); }

}  // namespace cobeam
