// The weighted-sum-rate methods.
#pragma once

#include "beamforming/method.hpp"

namespace cobeam {

std::unique_ptr<Method> make_pricing(const Problem& problem, const Options& options);
std::unique_ptr<Method> make_wmmse(const Problem& problem, const Options& options);

enum class Linear { kRzf, kZf, kMrt, kVirtualSinr };
std::unique_ptr<Method> make_linear(Linear kind, const Problem& problem, const Options& options);

/// RZF's directions, with their powers water-filled under each transmitter's budget.
std::unique_ptr<Method> make_rzf_power(const Problem& problem, const Options& options);

}  // namespace cobeam
