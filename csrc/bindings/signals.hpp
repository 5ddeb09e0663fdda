// Ctrl-C for work that runs without the GIL.
#pragma once

#include <pybind11/pybind11.h>

#include <optional>
#include <utility>

#include "runtime/deadline.hpp"

namespace cobeam::bindings {

class Signals {
 public:
  /// Runs Python's signal handlers now and then. True once one of them has raised.
  bool raised() noexcept {
    const Nanoseconds now = Clock{}.now();
    if (error_ || now - polled_ < 50'000'000) return error_.has_value();
    polled_ = now;
    const pybind11::gil_scoped_acquire acquire;
    if (PyErr_CheckSignals() != 0) error_ = pybind11::error_already_set();
    return error_.has_value();
  }

  bool raised_or_past(std::optional<Nanoseconds> due) noexcept {
    return raised() || (due && Clock{}.now() >= *due);
  }

  /// Call with the GIL.
  void rethrow() {
    if (error_) throw *std::exchange(error_, std::nullopt);
  }

 private:
  std::optional<pybind11::error_already_set> error_;
  Nanoseconds polled_ = 0;
};

}  // namespace cobeam::bindings
