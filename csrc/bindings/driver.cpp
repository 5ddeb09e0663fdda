#include <pybind11/stl.h>

#include <optional>

#include "beamforming/change_detector.hpp"
#include "bindings/bound_driver.hpp"
#include "bindings/signals.hpp"

namespace cobeam::bindings {
namespace {

using namespace py::literals;

Problem make_problem(Index subbands, const std::vector<Index>& antennas, std::vector<Index> group,
                     std::vector<double> budget, std::vector<double> noise,
                     const Array<bool>& serving, Index rx, Index streams, Index tones) {
  if (streams < 1 || streams > rx || rx > kMaxRx)
    throw py::value_error("expected 1 <= streams <= rx <= 16");
  Problem problem{
      subbands, std::ssize(noise), {0},  std::move(group), std::move(budget), std::move(noise), {},
      rx,       streams,           tones};
  for (const Index count : antennas) problem.first_antenna.push_back(problem.antennas() + count);
  problem.serving.assign(serving.data(), serving.data() + serving.size());
  return problem;
}

Array<double> sinr(const Problem& problem, const py::array& h, const py::array& precoder) {
  const Index count = h.size() / problem.channel_entries();
  const Channel channel = complex_view(h, count * problem.channel_entries());
  const Channel v = complex_view(precoder, count * problem.precoder_entries());
  Array<double> result({count * problem.tones, problem.users});
  double* out = result.mutable_data();
  {
    const py::gil_scoped_release release;
    sinr_of(problem, channel, v, count, out);
  }
  return result;
}

/// The largest weight must be 1, or all 0.
Array<bool> select(const Problem& problem, const py::array& h, const Array<double>& weights,
                   const Sparsity& sparsity, std::optional<Nanoseconds> due) {
  if (weights.size() != problem.users) throw py::value_error("expected a weight per user");
  const Slot slot{complex_view(h, problem.subbands * problem.channel_entries()), {}, view(weights)};
  Signals signals;
  std::vector<std::uint8_t> serving;
  {
    const py::gil_scoped_release release;
    serving = select_stations(problem, slot, sparsity, [&] { return signals.raised_or_past(due); });
  }
  signals.rethrow();
  Array<bool> result({problem.users, problem.transmitters()});
  std::copy(serving.begin(), serving.end(), result.mutable_data());
  return result;
}

struct BoundChangeDetector {
  explicit BoundChangeDetector(const Problem& problem)
      : detector(problem),
        users(problem.users),
        entries(problem.subbands * problem.channel_entries()) {}

  bool has_settled(const py::array& h, const Array<double>& weights) {
    if (weights.size() != users) throw py::value_error("expected a weight per user");
    return detector.has_settled({complex_view(h, entries), {}, view(weights)});
  }

  ChangeDetector detector;
  Index users, entries;
};

/// `Report` is a named tuple, since reading a field of a bound class would cost a slot 0.2 us.
py::object make_report_type(const py::module_& module) {
  return py::module_::import("collections")
      .attr("namedtuple")("Report", "status finished stale_subbands history power rates left_out",
                          "module"_a = module.attr("__name__"));
}
py::handle report_type;  // owned by the module

py::object as_report(const py::tuple& fields) {
  PyObject* report = PyTuple_Type.tp_new(reinterpret_cast<PyTypeObject*>(report_type.ptr()),
                                         py::make_tuple(fields).ptr(), nullptr);
  if (!report) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(report);
}

py::object step(BoundDriver& self, const py::array& h, const std::optional<Array<double>>& weights,
                py::array out, std::optional<Nanoseconds> due, bool wants_rates) {
  const cobeam_report report = self.step_checked(h, weights, std::move(out), due, wants_rates);
  const Answer& answer = self.driver.answer();
  return as_report(py::make_tuple(report.status, report.finished, report.stale_subbands,
                                  copy_of(self.driver.history()), copy_of(answer.power),
                                  copy_of(answer.rates), self.left_out()));
}

}  // namespace

void bind_driver(py::module_& module) {
  module.attr("Report") = make_report_type(module);
  report_type = module.attr("Report").ptr();

  py::class_<Sparsity>(module, "Sparsity", py::module_local())
      .def(py::init<double, double, Index, Index>(), "penalty"_a, "clustering"_a, "stations"_a,
           "stop_below"_a);

  py::class_<Problem>(module, "Problem", py::module_local())
      .def(py::init(&make_problem), "subbands"_a, "antennas"_a, "groups"_a, "power"_a, "noise"_a,
           "serving"_a, "rx"_a = 1, "streams"_a = 1, "tones"_a = 1)
      .def("sinr", &sinr, "h"_a, "precoder"_a)
      .def("select", &select, "h"_a, "weights"_a, "sparsity"_a, "due"_a);

  py::class_<BoundChangeDetector>(module, "ChangeDetector", py::module_local())
      .def(py::init<const Problem&>())
      .def("restart", [](BoundChangeDetector& self) { self.detector.restart(); })
      .def("has_settled", &BoundChangeDetector::has_settled);

  py::class_<BoundDriver>(module, "Driver", py::module_local())
      .def(py::init<const Problem&, const std::string&, bool, int, py::object, bool,
                    const Sparsity&, Index, double>(),
           "problem"_a, "method"_a, py::kw_only(), "double_precision"_a = false, "threads"_a = 1,
           "clock"_a = py::none(), "interruptible"_a = false, "sparsity"_a = Sparsity{},
           "replan_every"_a = 1, "max_rate"_a = kInfinity)
      .def(
          "set_limits",
          [](BoundDriver& self, int max_iterations, double tolerance, int patience,
             std::pair<double, double> margin) {
            self.driver.set_limits(
                {max_iterations, tolerance, patience, {margin.first, margin.second}});
          },
          "max_iterations"_a, "tolerance"_a, "patience"_a = 1, "margin"_a = std::pair(0.0, 0.0))
      .def("restart", &BoundDriver::restart, "starts"_a = std::vector<int>{})
      .def("set_error", &BoundDriver::set_error, "error"_a)
      .def("suggest", &BoundDriver::suggest, "precoder"_a)
      .def("receive_share", &BoundDriver::receive_share, "outside"_a)
      .def("own_share", &BoundDriver::own_share)
      .def("appraise", &BoundDriver::appraise)
      .def("step", &step, "h"_a, "weights"_a, "out"_a, "due"_a, "wants_rates"_a = true)
      .def("stepper", &BoundDriver::stepper);
}

}  // namespace cobeam::bindings
