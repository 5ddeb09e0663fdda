#include "beamforming/change_detector.hpp"
#include "bindings/bound_engine.hpp"
#include "engine/method_table.hpp"

namespace cobeam::bindings {
namespace {

using namespace py::literals;

Problem make_problem(Index subbands, const std::vector<Index>& antennas, std::vector<Index> group,
                     std::vector<double> budget, std::vector<double> noise,
                     const Array<bool>& serving, Index rx, Index streams, Index tones,
                     std::vector<double> phase_error) {
  if (streams < 1 || streams > rx || rx > kMaxRx)
    throw py::value_error("expected 1 <= streams <= rx <= 16");
  Problem problem{subbands,
                  std::ssize(noise),
                  {0},
                  std::move(group),
                  std::move(budget),
                  std::move(noise),
                  {},
                  rx,
                  streams,
                  tones,
                  std::move(phase_error)};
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
      .attr("namedtuple")("Report", "status stale_subbands history power rates left_out",
                          "module"_a = module.attr("__name__"));
}
py::handle report_type;  // owned by the module

py::object as_report(const py::tuple& fields) {
  PyObject* report = PyTuple_Type.tp_new(reinterpret_cast<PyTypeObject*>(report_type.ptr()),
                                         py::make_tuple(fields).ptr(), nullptr);
  if (!report) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(report);
}

std::unique_ptr<BoundDriver> make_driver(const Problem& problem, const std::string& method,
                                         bool double_precision, int threads, py::object clock,
                                         bool interruptible, const Sparsity& sparsity,
                                         Index replan_every, double max_rate) {
  auto bound = std::make_unique<BoundDriver>(
      problem,
      make_method(method, problem, {double_precision, threads, max_rate}, {sparsity, replan_every}),
      std::move(clock));
  const auto poll = [](void* signals) { return static_cast<Signals*>(signals)->raised(); };
  if (interruptible) bound->driver.interrupt = {poll, &bound->signals};
  return bound;
}

py::object step(BoundDriver& self, const py::array& h, const PerUserArray& weights, py::array out,
                std::optional<Nanoseconds> due, bool wants_rates, const PerUserArray& error,
                const PerUserArray& phase_error) {
  const Problem& problem = self.driver.problem();
  const auto values = [](const PerUserArray& array, Index count) {
    return array ? per_user(array, count)->data() : nullptr;
  };
  const Deadline deadline{self.clock.clock(), due.value_or(kNever)};
  const PrecodingRequest request{
      {complex_view(h, problem.subbands * problem.channel_entries()), nullptr,
       values(error, problem.users * problem.transmitters()),
       values(phase_error, problem.transmitters())},
      values(weights, problem.users),
      {out.mutable_data(),
       complex_view(out, problem.subbands * problem.precoder_entries()).is_double},
      deadline,
      deadline,
      wants_rates};
  PrecodingReport report;
  {
    const WithoutGil released;
    report = self.driver.step(request);
  }
  self.signals.rethrow();
  self.clock.rethrow();
  return as_report(py::make_tuple(
      number(report.status), report.stale_subbands, copy_of(self.driver.history()),
      copy_of(self.driver.answer().power), copy_of(report.rates), left_out_users(report)));
}

Index share_size(const BoundDriver& self) {
  return 2 * self.driver.problem().subbands * self.driver.problem().users + 1;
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
           "serving"_a, "rx"_a = 1, "streams"_a = 1, "tones"_a = 1,
           "phase_error"_a = std::vector<double>{})
      .def("sinr", &sinr, "h"_a, "precoder"_a)
      .def("select", &select, "h"_a, "weights"_a, "sparsity"_a, "due"_a);

  py::class_<BoundChangeDetector>(module, "ChangeDetector", py::module_local())
      .def(py::init<const Problem&>())
      .def("restart", [](BoundChangeDetector& self) { self.detector.restart(); })
      .def("has_settled", &BoundChangeDetector::has_settled);

  py::class_<BoundDriver>(module, "Driver", py::module_local())
      .def(py::init(&make_driver), "problem"_a, "method"_a, py::kw_only(),
           "double_precision"_a = false, "threads"_a = 1, "clock"_a = py::none(),
           "interruptible"_a = false, "sparsity"_a = Sparsity{}, "replan_every"_a = 1,
           "max_rate"_a = kInfinity)
      .def(
          "set_limits",
          [](BoundDriver& self, int max_iterations, double tolerance, int patience,
             bool stops_early) {
            self.driver.set_limits({max_iterations, tolerance, patience, stops_early});
          },
          "max_iterations"_a, "tolerance"_a, "patience"_a = 1, "stops_early"_a = false)
      .def(
          "restart",
          [](BoundDriver& self, const std::vector<int>& starts) {
            if (std::ssize(starts) > self.driver.problem().subbands)
              throw py::value_error("expected a start per subband");
            self.driver.method().restart(starts);
          },
          "starts"_a = std::vector<int>{})
      .def("suggest",
           [](BoundDriver& self, const py::array& precoder) {
             const Problem& problem = self.driver.problem();
             self.driver.method().suggest(
                 complex_view(precoder, problem.subbands * problem.precoder_entries()));
           })
      .def("receive_share",
           [](BoundDriver& self, const Array<double>& outside) {
             self.driver.method().receive_share(per_user(outside, share_size(self))->data());
           })
      .def("own_share",
           [](BoundDriver& self) {
             Array<double> own(share_size(self));
             self.driver.method().own_share(own.mutable_data());
             return own;
           })
      .def("appraise",
           [](BoundDriver& self) {
             std::vector<double> values(self.driver.problem().subbands);
             self.driver.method().appraise(values.data());
             return copy_of(values);
           })
      .def("step", &step, "h"_a, "weights"_a, "out"_a, "due"_a, "wants_rates"_a = true,
           "error"_a = py::none(), "phase_error"_a = py::none());
}

}  // namespace cobeam::bindings
