// A scheduler, with the tracker and the memory that it needs from Python.
#pragma once

#include "bindings/bound_driver.hpp"
#include "bindings/slot_arrays.hpp"
#include "scheduling/scheduler.hpp"

namespace cobeam::bindings {

struct BoundScheduler {
  BoundScheduler(std::shared_ptr<SharedTracker> shared, const Seating& seating,
                 const LinkSettings& settings, double window)
      : owner(std::move(shared)),
        scheduler(owner->tracker, seating, settings, window),
        precoders({problem().subbands, problem().antennas(), scheduler.seats()},
                  py::dtype::of<std::complex<float>>()) {}

  const Problem& problem() const noexcept { return owner->tracker.problem(); }

  /// Refuses a driver that was not made for its seats.
  void check(const BoundDriver& driver) const { driver.check_shape(problem(), scheduler.seats()); }

  std::shared_ptr<SharedTracker> owner;
  Scheduler scheduler;
  Pool precoders;
};

}  // namespace cobeam::bindings
