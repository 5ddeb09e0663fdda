#include <pybind11/stl.h>

#include "bindings/arrays.hpp"
#include "routing/flow_admm.hpp"

namespace cobeam::bindings {
namespace {

using namespace py::literals;
using Indices = std::vector<Index>;

std::span<const double> sized(const Array<double>& array, Index count) {
  if (array.size() != count)
    throw py::value_error("expected " + std::to_string(count) + " entries");
  return view(array);
}

/// `radio` is None or a `cobeam.routing.radio.Radio`.
std::unique_ptr<FlowAdmm> make_admm(const FlowGraph& graph, const Array<double>& capacity,
                                    const py::object& radio, int threads) {
  const Index wireless = graph.links() - capacity.size();
  std::optional<RadioBlock> block;
  if (wireless != 0) {
    const auto gain = radio.attr("gain").cast<Array<double>>();
    block.emplace(
        Radio{gain.shape(2), gain.shape(1), gain.shape(0), field<Index>(radio, "station", wireless),
              field<Index>(radio, "user", wireless), field<Index>(radio, "subchannel", wireless),
              vector_of(gain, gain.size()), radio.attr("bandwidth").cast<double>()},
        field<double>(radio, "amplitude", wireless));
  }
  return std::make_unique<FlowAdmm>(graph, vector_of(capacity, capacity.size()), std::move(block),
                                    threads);
}

}  // namespace

void bind_flows(py::module_& module) {
  py::class_<FlowGraph>(module, "FlowGraph", py::module_local())
      .def(py::init<Index, Indices, Indices, Indices, Indices>(), "nodes"_a, "tails"_a, "heads"_a,
           "sources"_a, "destinations"_a)
      .def("distances",
           [](const FlowGraph& self, const Array<double>& length, const Array<double>& capacity) {
             return copy_of(
                 self.distances(sized(length, self.links()), sized(capacity, self.links())));
           })
      .def("route", [](const FlowGraph& self, const Array<double>& flows,
                       const Array<double>& capacity, bool balance) {
        const auto given = sized(flows, flows.size() ? self.links() * self.commodities() : 0);
        const auto limits = sized(capacity, self.links());
        Routes routes;
        {
          const py::gil_scoped_release release;
          routes = self.route(given, limits, balance);
        }
        return py::make_tuple(routes.rate, copy_of(routes.commodity), copy_of(routes.share),
                              copy_of(routes.first), copy_of(routes.links));
      });

  py::class_<FlowAdmm>(module, "FlowAdmm", py::module_local())
      .def(py::init(&make_admm), "graph"_a, "capacity"_a, "radio"_a, "threads"_a)
      .def("iterate", &FlowAdmm::iterate, py::call_guard<py::gil_scoped_release>())
      .def("iterate_to_mean", &FlowAdmm::iterate_to_mean, py::call_guard<py::gil_scoped_release>())
      .def("adapt", &FlowAdmm::adapt)
      .def_readwrite("rate", &FlowAdmm::rate)
      .def_readwrite("penalty", &FlowAdmm::penalty)
      .def("flows", [](const FlowAdmm& self) { return copy_of(self.flows); })
      .def("potentials", [](const FlowAdmm& self) { return copy_of(self.potentials); })
      .def("prices", [](const FlowAdmm& self) { return copy_of(self.prices); })
      .def("resume",
           [](FlowAdmm& self, const Array<double>& flows, const Array<double>& potentials) {
             self.flows = vector_of(flows, std::ssize(self.flows));
             self.potentials = vector_of(potentials, std::ssize(self.potentials));
             self.resume();
           })
      .def("linearise_rates", [](FlowAdmm& self) {
        RadioBlock& radio = self.radio.value();
        radio.linearise_rates();
        return py::make_tuple(copy_of(radio.amplitude), copy_of(radio.rates()));
      });
}

}  // namespace cobeam::bindings
