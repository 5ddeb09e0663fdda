// The compiled nodes, and an exchange that runs them in this process without Python in between.
#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include "activation/power_node.hpp"
#include "bindings/arrays.hpp"
#include "bindings/signals.hpp"
#include "underlay/underlay_node.hpp"

namespace cobeam::bindings {
namespace {

using namespace py::literals;

/// Returns the rounds that sent messages, and their messages and bytes.
py::tuple run_nodes(const std::vector<Node*>& nodes, Index most, std::optional<Nanoseconds> due) {
  for (const Node* node : nodes)
    for (const Index peer : node->peers)
      if (peer < 0 || peer >= std::ssize(nodes)) throw py::value_error("a peer is missing");
  Signals signals;
  Index rounds = 0, messages = 0, bytes = 0;
  {
    const py::gil_scoped_release release;
    for (bool going = true; rounds < most && !signals.raised_or_past(due); ++rounds) {
      for (Node* node : nodes) going &= node->advance();
      if (!going) break;
      for (Node* node : nodes)
        for (std::size_t i = 0; i < node->peers.size(); ++i, ++messages) {
          node->inbox[i] = nodes[node->peers[i]]->message;
          bytes += std::ssize(node->inbox[i]) * Index{sizeof(double)};
        }
    }
  }
  signals.rethrow();
  return py::make_tuple(rounds, messages, bytes);
}

void bind_power_node(py::module_& module) {
  py::class_<PowerNode, Node>(module, "PowerNode", py::module_local())
      .def(py::init([](const Problem& cell, const py::array& h, std::vector<double> targets,
                       double power_cost, std::vector<double> amplitude_cost, double tolerance,
                       Index number, Index nodes) {
             if (std::ssize(targets) != cell.users || cell.rx != 1 || number < 0 ||
                 number >= nodes || std::ssize(amplitude_cost) != cell.transmitters())
               throw py::value_error("the arguments do not fit the cell");
             return make_power_node(cell, complex_view(h, cell.subbands * cell.channel_entries()),
                                    {std::move(targets), power_cost, tolerance},
                                    std::move(amplitude_cost), number, nodes);
           }),
           "cell"_a, "h"_a, "targets"_a, "power_cost"_a, "amplitude_cost"_a, "tolerance"_a,
           "number"_a, "nodes"_a)
      .def("findings",
           [](const PowerNode& self) {
             const PowerFindings& found = self.findings();
             return py::make_tuple(static_cast<int>(found.verdict), found.lower_bound,
                                   copy_of(found.history), copy_of(found.strain));
           })
      .def("precoder", [](const PowerNode& self) { return copy_of(self.precoder()); });
}

void bind_underlay_node(py::module_& module) {
  using Matrices = Array<std::complex<double>>;
  using Reals = Array<double>;
  py::class_<UnderlayNode, Node>(module, "UnderlayNode", py::module_local())
      .def(py::init([](const Matrices& gram, const Matrices& frame, const Reals& noise,
                       const Reals& reach, const Reals& step, const Reals& price_step,
                       const Reals& entry_step, double power_step, double fronthaul_step,
                       double sparsity, double fronthaul, Index stations, std::vector<Index> peers,
                       const Reals& mixing, Index rounds, bool adaptive, bool any_fronthaul) {
             const Index users = gram.shape(0), n = gram.shape(2);
             UnderlayStation station{users,
                                     n,
                                     stations,
                                     vector_of(gram, users * n * n),
                                     vector_of(frame, users * n * n),
                                     vector_of(noise, users),
                                     vector_of(reach, users),
                                     vector_of(step, users),
                                     vector_of(price_step, users * users),
                                     vector_of(entry_step, users),
                                     power_step,
                                     fronthaul_step,
                                     sparsity,
                                     fronthaul,
                                     vector_of(mixing, std::ssize(peers)),
                                     std::max<Index>(rounds, 1),
                                     adaptive,
                                     any_fronthaul};
             return make_underlay_node(std::move(station), std::move(peers));
           }),
           "gram"_a, "frame"_a, "noise"_a, "reach"_a, "step"_a, "price_step"_a, "entry_step"_a,
           "power_step"_a, "fronthaul_step"_a, "sparsity"_a, "fronthaul"_a, "stations"_a, "peers"_a,
           "mixing"_a, "rounds"_a, "adaptive"_a, "any_fronthaul"_a)
      .def("covariances", [](const UnderlayNode& self) { return copy_of(self.covariances()); })
      .def("prices", [](const UnderlayNode& self) {
        return py::make_tuple(copy_of(self.prices()), copy_of(self.entry_prices()),
                              self.power_price());
      });
}

}  // namespace

void bind_nodes(py::module_& module) {
  py::class_<Node>(module, "Node", py::module_local())
      .def_readonly("peers", &Node::peers)
      .def("advance", &Node::advance, py::call_guard<py::gil_scoped_release>())
      .def("message", [](const Node& self) { return copy_of(self.message); })
      .def("deliver", [](Node& self, const std::vector<Array<double>>& inbox) {
        if (inbox.size() != self.peers.size()) throw py::value_error("expected one from each peer");
        for (std::size_t i = 0; i < inbox.size(); ++i)
          self.inbox[i].assign(inbox[i].data(), inbox[i].data() + inbox[i].size());
      });
  module.def("run_nodes", &run_nodes, "nodes"_a, "rounds"_a, "due"_a);
  bind_power_node(module);
  bind_underlay_node(module);
}

}  // namespace cobeam::bindings
