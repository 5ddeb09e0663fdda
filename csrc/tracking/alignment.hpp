// Takes a handset's phase jump and timing error out of a sounding, for each sync group.
#pragma once

#include "tracking/workspace.hpp"

namespace cobeam::tracking {

/// Turns `work.sounded` by the ramps that bring it closest to `work.expected`. A link counts by the
/// inverse of its `doubt`, which is the choice of greatest likelihood.
void align(const Geometry& geometry, const Part& part, const float* doubt,
           Workspace& work) noexcept;

}  // namespace cobeam::tracking
