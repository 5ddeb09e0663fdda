// The weighted-sum-rate methods.
#pragma once

#include <functional>

#include "slot/method.hpp"

namespace cobeam {

std::unique_ptr<Method> make_pricing(const Problem& problem, const Options& options);
std::unique_ptr<Method> make_wmmse(const Problem& problem, const Options& options);

enum class Linear { kRzf, kZf, kMrt, kVirtualSinr };
std::unique_ptr<Method> make_linear(Linear kind, const Problem& problem, const Options& options);

/// Serves users of several antennas with a method for users of one, which `make` sets up. If
/// `adapt` is false the receivers are each user's strongest channel directions.
std::unique_ptr<Method> make_multi_antenna(
    const Problem& problem, bool adapt,
    const std::function<std::unique_ptr<Method>(const Problem&)>& make);

}  // namespace cobeam
