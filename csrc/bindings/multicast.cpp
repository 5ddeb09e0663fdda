#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include "bindings/arrays.hpp"
#include "bindings/signals.hpp"
#include "kernels/complex.hpp"
#include "swipt/multicast_dual.hpp"

namespace cobeam::bindings {
namespace {

Minorants minorants_of(const py::handle& given) {
  const auto rows = given.attr("rows").cast<Array<Complex>>();
  const Index count = rows.shape(0), streams = rows.shape(1), antennas = rows.shape(2);
  return {count,
          streams,
          antennas,
          vector_of(rows, count * streams * antennas),
          field<Complex>(given, "target", count * streams * streams),
          field<double>(given, "constant", count)};
}

/// `given` is a `cobeam.swipt.subproblem.Subproblem`.
py::tuple solve(const py::object& given, std::vector<double> multipliers, bool accelerate,
                double tolerance, int max_iterations, std::optional<Nanoseconds> due) {
  MulticastSubproblem p;
  p.access = minorants_of(given.attr("access"));
  p.fronthaul = minorants_of(given.attr("fronthaul"));
  const Index heads = p.fronthaul.count, messages = py::len(given.attr("weights"));
  const Index harvesters = py::len(given.attr("demand"));
  const Index entries = messages * p.access.antennas * p.access.streams;
  p.message = field<Index>(given, "message", p.access.count);
  p.head = field<Index>(given, "head", p.access.antennas);
  p.weights = field<double>(given, "weights", messages);
  p.share = field<double>(given, "share", heads * messages);
  p.slope = field<double>(given, "slope", heads * messages);
  p.energy = field<Complex>(given, "energy", harvesters * entries);
  p.demand = field<double>(given, "demand", harvesters);
  p.beams = field<Complex>(given, "beams", entries);
  p.hub_beams = field<Complex>(given, "hub_beams", std::ssize(p.fronthaul.rows));
  p.rates = field<double>(given, "rates", messages);
  p.beam_cost = given.attr("beam_cost").cast<double>();
  p.rate_cost = given.attr("rate_cost").cast<double>();

  Signals signals;
  DualResult result;
  {
    const py::gil_scoped_release release;
    result = solve_dual(p, std::move(multipliers), {accelerate, tolerance, max_iterations},
                        [&] { return signals.raised_or_past(due); });
  }
  signals.rethrow();
  return py::make_tuple(copy_of(result.beams), copy_of(result.hub_beams), result.multipliers,
                        copy_of(result.history));
}

}  // namespace

void bind_multicast(py::module_& module) {
  using namespace py::literals;
  module.def("solve_multicast_dual", &solve, "subproblem"_a, "multipliers"_a, "accelerate"_a,
             "tolerance"_a, "max_iterations"_a, "due"_a);
}

}  // namespace cobeam::bindings
