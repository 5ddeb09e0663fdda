#include "bindings/bound_forecast.hpp"

namespace cobeam::bindings {
namespace {

/// Returns the users whose sounding was of no use.
py::tuple observe(SharedTracker& self, std::int64_t slot, const py::array& h,
                  std::vector<User> users, Index first, Index end) {
  const Sounding sounding = checked_sounding(self.tracker->problem(), slot, h, users, first, end);
  std::vector<User> ignored;
  {
    const py::gil_scoped_release release;
    for (Index column = 0; column < std::ssize(users); ++column)
      if (!self.tracker->observe_column(sounding, column)) ignored.push_back(users[column]);
  }
  return py::tuple(py::cast(ignored));
}

std::unique_ptr<BoundForecast> forecast(std::shared_ptr<SharedTracker> self, std::int64_t slot) {
  auto result = std::make_unique<BoundForecast>(self);
  result->forecast().renew(slot, self->tracker->everybody(), {});
  return result;
}

void form_channel(const BoundForecast& self, py::array out) {
  const Problem& problem = self.tracker().problem();
  if (complex_view(out, problem.subbands * problem.channel_entries()).is_double)
    throw py::value_error("expected complex64");
  auto* const entries = static_cast<std::complex<float>*>(out.mutable_data());
  const py::gil_scoped_release release;
  self.forecast().read(0, problem.subbands, {0, problem.antennas()}, entries, {});
}

}  // namespace

void bind_tracker(py::module_& module) {
  py::class_<SharedTracker, std::shared_ptr<SharedTracker>>(module, "Tracker", py::module_local())
      .def(py::init<const Problem&, const std::vector<double>&, bool>())
      .def("observe", &observe)
      .def("calibrate",
           [](SharedTracker& self, std::int64_t slot, const Factors& factors) {
             self.tracker->calibrate(checked_calibration(self.tracker->problem(), slot, factors));
           })
      .def("phase_error",
           [](const SharedTracker& self) { return copy_of(self.tracker->phase_error()); })
      .def("forecast", &forecast)
      .def("forget",
           [](SharedTracker& self, Index user) {
             if (user < 0 || user >= self.tracker->problem().users)
               throw py::value_error("expected a user");
             self.tracker->forget(User{user});
           })
      .def("counts",
           [](const SharedTracker& self) {
             const LearningCounts counts = self.tracker->counts();
             return py::dict(py::arg("learnt") = counts.learnt,
                             py::arg("set_aside") = counts.set_aside,
                             py::arg("dropped") = counts.dropped,
                             py::arg("fits_put_off") = counts.fits_put_off);
           })
      .def("note_fork", [](SharedTracker& self) { self.tracker->note_fork(); })
      .def("noise", [](const SharedTracker& self) {
        std::vector<double> noise(self.tracker->problem().users);
        for (Index k = 0; k < std::ssize(noise); ++k) noise[k] = self.tracker->noise(User{k});
        return copy_of(noise);
      });

  py::class_<BoundForecast>(module, "Forecast", py::module_local())
      .def("form_channel", &form_channel)
      .def("error", [](const BoundForecast& self) { return copy_of(self.forecast().error); })
      .def("phase_error",
           [](const BoundForecast& self) { return copy_of(self.forecast().phase_error); });
}

}  // namespace cobeam::bindings
