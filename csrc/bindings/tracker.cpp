#include <pybind11/stl.h>

#include "bindings/bound_forecast.hpp"
#include "runtime/feed.h"

namespace cobeam::bindings {
namespace {

/// `users` must outlive the result, as must `h`.
Sounding checked_sounding(const Problem& problem, std::int64_t slot, const py::array& h,
                          const std::vector<Index>& users, Index first, Index end) {
  const auto is_known = [&](Index k) { return k >= 0 && k < problem.users; };
  if (first < 0 || first >= end || end > problem.subbands || !std::ranges::all_of(users, is_known))
    throw py::value_error("expected users and subbands of this tracker");
  const Index entries = problem.channel_entries() / problem.users * std::ssize(users);
  return {slot, complex_view(h, (end - first) * entries), users, first, end};
}

/// Returns the users whose sounding was of no use.
py::tuple observe(SharedTracker& self, std::int64_t slot, const py::array& h,
                  std::vector<Index> users, Index first, Index end) {
  const Sounding sounding = checked_sounding(self.tracker.problem(), slot, h, users, first, end);
  std::vector<Index> ignored;
  {
    const py::gil_scoped_release release;
    for (Index column = 0; column < std::ssize(users); ++column)
      if (!self.tracker.observe(sounding, column)) ignored.push_back(users[column]);
  }
  return py::tuple(py::cast(ignored));
}

std::unique_ptr<BoundForecast> forecast(std::shared_ptr<SharedTracker> self, std::int64_t slot) {
  auto result = std::make_unique<BoundForecast>(self);
  self->tracker.forecast(slot, result->forecast());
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

/// The soundings of a run of slots, for the slot loop.
class Feed {
 public:
  using Arrival = std::tuple<std::int64_t, py::array, std::vector<Index>, Index, Index>;

  Feed(std::shared_ptr<SharedTracker> tracker, std::int64_t first_slot,
       std::vector<std::vector<Arrival>> arrivals)
      : forecast(std::move(tracker)), first_slot_(first_slot), arrivals_(std::move(arrivals)) {
    for (const auto& of_slot : arrivals_) {
      soundings_.emplace_back();
      for (const auto& [slot, h, users, first, end] : of_slot)
        soundings_.back().push_back(
            checked_sounding(forecast.tracker().problem(), slot, h, users, first, end));
    }
  }

  py::capsule capsule() { return py::capsule(&face_, COBEAM_FEED_CAPSULE); }

  BoundForecast forecast;  // of the latest slot

 private:
  static void observe_slot(void* feed, std::int64_t number) noexcept {
    auto& self = *static_cast<Feed*>(feed);
    for (const Sounding& sounding : self.soundings_[number])
      for (Index column = 0; column < std::ssize(sounding.users); ++column)
        self.forecast.tracker().observe(sounding, column);
  }

  static void forecast_slot(void* feed, std::int64_t number, cobeam_request* request) noexcept {
    auto& self = *static_cast<Feed*>(feed);
    Forecast& result = self.forecast.forecast();
    self.forecast.tracker().forecast(self.first_slot_ + number, result);
    request->source = static_cast<const ChannelSource*>(&result);
    request->error = result.error.data();
  }

  const std::int64_t first_slot_;
  const std::vector<std::vector<Arrival>> arrivals_;  // keeps the arrays alive
  std::vector<std::vector<Sounding>> soundings_;
  cobeam_feed face_{this, &observe_slot, &forecast_slot};
};

}  // namespace

void bind_tracker(py::module_& module) {
  py::class_<SharedTracker, std::shared_ptr<SharedTracker>>(module, "Tracker", py::module_local())
      .def(py::init<const Problem&, const std::vector<double>&>())
      .def("observe", &observe)
      .def("forecast", &forecast)
      .def("forget",
           [](SharedTracker& self, Index user) {
             if (user < 0 || user >= self.tracker.problem().users)
               throw py::value_error("expected a user");
             self.tracker.forget(user);
           })
      .def("noise", [](const SharedTracker& self) {
        std::vector<double> noise(self.tracker.problem().users);
        for (Index k = 0; k < std::ssize(noise); ++k) noise[k] = self.tracker.noise(k);
        return copy_of(noise);
      });

  py::class_<BoundForecast>(module, "Forecast", py::module_local())
      .def("form_channel", &form_channel)
      .def("error", [](const BoundForecast& self) { return copy_of(self.forecast().error); });

  py::class_<Feed>(module, "Feed", py::module_local())
      .def(py::init<std::shared_ptr<SharedTracker>, std::int64_t,
                    std::vector<std::vector<Feed::Arrival>>>())
      .def("capsule", &Feed::capsule)
      .def("form_channel",
           [](const Feed& self, py::array out) { form_channel(self.forecast, std::move(out)); });
}

}  // namespace cobeam::bindings
