// The compiled methods, by the names that users give them.
#pragma once

#include <string_view>

#include "activation/selection.hpp"
#include "beamforming/method.hpp"

namespace cobeam {

/// What a method that selects stations needs beyond the problem.
struct Planning {
  Sparsity sparsity;
  Index interval = 1;  // slots between two plans
};

/// Throws std::invalid_argument for a name that is not in the table.
std::unique_ptr<Method> make_method(std::string_view name, const Problem& problem,
                                    const Options& options, const Planning& planning);

}  // namespace cobeam
