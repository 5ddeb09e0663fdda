#include "beamforming/sinr_feasibility.hpp"

#include <pybind11/complex.h>
#include <pybind11/stl.h>

#include "bindings/arrays.hpp"

namespace cobeam::bindings {
namespace {

/// `serving` is (transmitters, users), and each channel (users, antennas).
SinrFeasibility make(const std::vector<Array<Complex>>& channels, const Array<bool>& serving) {
  if (serving.ndim() != 2 || serving.shape(0) != std::ssize(channels))
    throw py::value_error("expected a row of serving per channel");
  const Index users = serving.shape(1);
  std::vector<SinrFeasibility::Transmitter> transmitters;
  const bool* serves = serving.data();
  for (const auto& h : channels) {
    if (h.ndim() != 2 || h.shape(0) != users) throw py::value_error("expected a row per user");
    transmitters.push_back(
        {h.shape(1), {h.data(), h.data() + h.size()}, std::vector<bool>(serves, serves + users)});
    serves += users;
  }
  return {std::move(transmitters), users};
}

}  // namespace

void bind_sinr_feasibility(py::module_& module) {
  py::class_<SinrFeasibility>(module, "SinrFeasibility", py::module_local())
      .def(py::init(&make), py::arg("channels"), py::arg("serving"))
      .def("excludes",
           [](SinrFeasibility& self, const Array<double>& targets) {
             if (targets.size() != self.users()) throw py::value_error("expected one per user");
             const py::gil_scoped_release release;
             return self.excludes({targets.data(), static_cast<std::size_t>(self.users())});
           })
      .def("beams", [](const SinrFeasibility& self) {
        const std::vector<Complex> beams = self.beams();
        return Array<Complex>({std::ssize(beams) / self.users(), self.users()}, beams.data());
      });
}

}  // namespace cobeam::bindings
