// A driver, with the Python errors and callables that it must not know about.
#pragma once

#include <optional>

#include "beamforming/driver.hpp"
#include "bindings/bound_forecast.hpp"
#include "bindings/signals.hpp"
#include "engine/method_table.hpp"

namespace cobeam::bindings {

class BoundDriver {
 public:
  BoundDriver(const Problem& problem, const std::string& method, bool double_precision, int threads,
              py::object clock, bool interruptible, const Sparsity& sparsity, Index replan_every,
              double max_rate)
      : driver(problem, make_method(method, problem, {double_precision, threads, max_rate},
                                    {sparsity, replan_every})),
        subbands_(problem.subbands),
        users_(problem.users),
        links_(problem.users * problem.transmitters()),
        entries_(problem.subbands * problem.channel_entries()),
        outputs_(problem.subbands * problem.precoder_entries()),
        clock_(std::move(clock)) {
    if (!clock_.is_none()) driver.clock = {&read_clock, this};
    if (interruptible) driver.interrupt = {&poll_signals, this};
  }

  /// The arrays are complex, C-contiguous and of the problem's sizes; `weights` may be null.
  cobeam_report step(Channel h, const double* weights, Precoder out, Nanoseconds due,
                     bool wants_rates, const ChannelSource* source = nullptr,
                     const double* error = nullptr) {
    const cobeam_request request{h.data,  out.data,    h.is_double, out.is_double, weights, due,
                                 nullptr, wants_rates, source,      error,         nullptr};
    PyThreadState* const thread = PyEval_SaveThread();
    const cobeam_report report = driver.step(request);
    PyEval_RestoreThread(thread);
    rethrow();
    return report;
  }

  /// Raises what a signal or the clock raised during the last step.
  void rethrow() {
    signals_.rethrow();
    if (error_) throw *std::exchange(error_, std::nullopt);
  }

  cobeam_report step_checked(const py::array& h, const std::optional<Array<double>>& weights,
                             py::array out, std::optional<Nanoseconds> due, bool wants_rates) {
    if (weights && weights->size() != users_) throw py::value_error("expected a weight per user");
    return step(complex_view(h, entries_), weights ? weights->data() : nullptr,
                {out.mutable_data(), complex_view(out, outputs_).is_double}, due.value_or(kNever),
                wants_rates, nullptr, channel_error_.empty() ? nullptr : channel_error_.data());
  }

  /// Makes the error of an array that was forecast part of each `step_checked`.
  void set_error(const Array<double>& error) { channel_error_ = vector_of(error, links_); }

  const double* checked_error(py::handle given) const {
    const auto error = py::reinterpret_borrow<Array<double>>(given);
    if (!py::isinstance<Array<double>>(given) || error.size() != links_)
      throw py::value_error("expected an error per user and transmitter");
    return error.data();
  }

  /// Refuses forecasts of so many users of that problem, unless they fit this driver.
  void check_shape(const Problem& problem, Index users) const {
    if (problem.subbands != subbands_ || users != users_ ||
        problem.subbands * problem.channel_entries() / problem.users * users != entries_ ||
        users * problem.transmitters() != links_)
      throw py::value_error("expected a forecast of this shape");
  }

  const ChannelSource* checked_source(const BoundForecast& forecast) const {
    const Problem& problem = forecast.tracker().problem();
    check_shape(problem, problem.users);
    return &forecast.forecast();
  }

  void restart(const std::vector<int>& starts) {
    if (std::ssize(starts) > subbands_) throw py::value_error("expected a start per subband");
    driver.restart(starts);
  }

  void suggest(const py::array& precoder) { driver.suggest(complex_view(precoder, outputs_)); }

  void receive_share(const Array<double>& outside) {
    if (outside.size() != 2 * subbands_ * users_ + 1)
      throw py::value_error("expected a whole share");
    driver.receive_share(outside.data());
  }

  Array<double> own_share() {
    std::vector<double> own(2 * subbands_ * users_ + 1);
    driver.own_share(own.data());
    return copy_of(own);
  }

  Array<double> appraise() const {
    std::vector<double> values(subbands_);
    driver.appraise(values.data());
    return copy_of(values);
  }

  py::capsule stepper() { return py::capsule(&stepper_, COBEAM_STEPPER_CAPSULE); }

  Driver driver;

  py::tuple left_out() const {
    const std::span<const std::uint8_t> flags = driver.left_out();
    py::tuple users(std::count(flags.begin(), flags.end(), 1));
    for (std::size_t k = 0, found = 0; found < users.size(); ++k)
      if (flags[k]) users[found++] = k;
    return users;
  }

 private:
  static Nanoseconds read_clock(void* context) noexcept {
    auto& self = *static_cast<BoundDriver*>(context);
    const py::gil_scoped_acquire acquire;
    try {
      const py::object now = self.clock_();
      const Nanoseconds value = PyLong_AsLongLong(now.ptr());
      if (PyErr_Occurred()) throw py::error_already_set();
      return value;
    } catch (const py::error_already_set& error) {
      self.error_ = error;
      return 0;
    }
  }

  static bool poll_signals(void* context) noexcept {
    auto& self = *static_cast<BoundDriver*>(context);
    return self.signals_.raised();
  }

  const Index subbands_, users_, links_, entries_, outputs_;
  const py::object clock_;
  std::optional<py::error_already_set> error_;
  std::vector<double> channel_error_;
  Signals signals_;
  cobeam_stepper stepper_{&driver,
                          [](void* self, const cobeam_request* request, cobeam_report* report) {
                            *report = static_cast<Driver*>(self)->step(*request);
                          }};
};

}  // namespace cobeam::bindings
