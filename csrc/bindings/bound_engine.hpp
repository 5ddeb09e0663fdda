// A driver and an engine, with what they need from Python and must not know about.
#pragma once

#include "bindings/bound_forecast.hpp"
#include "bindings/python_stages.hpp"
#include "bindings/signals.hpp"
#include "bindings/slot_arrays.hpp"
#include "engine/driver.hpp"
#include "engine/slot_engine.hpp"
#include "scheduling/fair_selection.hpp"

namespace cobeam::bindings {

struct BoundDriver {
  BoundDriver(const Problem& problem, std::unique_ptr<Method> method, py::object its_clock)
      : driver(problem, std::move(method)), clock(std::move(its_clock)) {}

  Driver driver;
  PythonClock clock;  // for a step outside an engine
  Signals signals;
};

struct Scheduling {
  ServingClasses classes;
  LinkSettings links;
  double window;
};

/// Like pybind11's release of the GIL, which takes twice as long.
class WithoutGil {
 public:
  WithoutGil() = default;
  WithoutGil(const WithoutGil&) = delete;
  ~WithoutGil() { PyEval_RestoreThread(thread_); }

 private:
  PyThreadState* const thread_ = PyEval_SaveThread();
};

class BoundEngine {
 public:
  /// Each stage is compiled, or else written in Python. The `layers` are the precoder's problem.
  BoundEngine(const Problem& network, const Problem& layers, bool has_rx, py::object precoder,
              py::object forecaster, const std::optional<Scheduling>& scheduling,
              py::object encoder, std::pair<double, double> margin, py::object clock);

  /// Runs a slot without the GIL. `close` must follow.
  const SlotResult& run(const SlotRequest& request) {
    const WithoutGil released;
    return engine.run(request);
  }
  const SlotResult& close() {
    const SlotResult& result = engine.close();
    rethrow();
    return result;
  }
  /// Raises what an injected clock has raised.
  void rethrow() { clock_.rethrow(); }

  const Problem& layers() const noexcept { return engine.stages().precoder->problem(); }
  /// Of the users who have weights and queues.
  Index users() const noexcept {
    const Forecaster* forecaster = engine.stages().forecaster;
    return forecaster ? forecaster->problem().users : layers().users;
  }

  BoundDriver* const compiled;  // the precoder, unless it is this:
  const std::unique_ptr<PythonPrecoder> in_python;

 private:
  Stages stages(const py::object& encoder) const;

  const py::tuple kept_alive_;
  PythonClock clock_;
  const std::unique_ptr<PythonForecaster> predictor_;
  Forecaster* const forecaster_;
  const std::unique_ptr<LinkAdapter> links_;
  const std::unique_ptr<FairSelection> selection_;

 public:
  SlotEngine engine;
  Pool precoders;  // of grants
};

/// The users whose channel was not finite.
inline py::tuple left_out_users(const PrecodingReport& report) {
  py::tuple users(std::ranges::count(report.left_out, 1));
  for (std::size_t k = 0, found = 0; found < users.size(); ++k)
    if (report.left_out[k]) users[found++] = k;
  return users;
}

inline std::span<const Feedback> feedback_in(const Array<std::int8_t>& outcomes) {
  return {reinterpret_cast<const Feedback*>(outcomes.data()),
          static_cast<std::size_t>(outcomes.size())};
}

using PerUserArray = std::optional<Array<double>>;

inline std::optional<UserValues> per_user(const PerUserArray& values, Index users) {
  if (!values) return std::nullopt;
  if (values->size() != users) throw py::value_error("expected a number per user");
  return UserValues(values->data(), users);
}

}  // namespace cobeam::bindings
