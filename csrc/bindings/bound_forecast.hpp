// A forecast that Python holds, in memory that is used again once Python has dropped it.
#pragma once

#include <pybind11/stl.h>

#include "bindings/arrays.hpp"
#include "tracking/channel_tracker.hpp"

/// A user is a whole number in Python.
template <>
struct pybind11::detail::type_caster<cobeam::User> {
  PYBIND11_TYPE_CASTER(cobeam::User, const_name("int"));

  bool load(handle given, bool) {
    value = cobeam::User{given.cast<cobeam::Index>()};
    return true;
  }
  static handle cast(cobeam::User user, return_value_policy, handle) {
    return PyLong_FromSsize_t(cobeam::number(user));
  }
};

namespace cobeam::bindings {

/// `users` must outlive the result, as must `h`.
inline Sounding checked_sounding(const Problem& problem, std::int64_t slot, const py::array& h,
                                 const std::vector<User>& users, Index first, Index end) {
  const auto is_known = [&](User k) { return number(k) >= 0 && number(k) < problem.users; };
  if (first < 0 || first >= end || end > problem.subbands || !std::ranges::all_of(users, is_known))
    throw py::value_error("expected users and subbands of this tracker");
  const Index entries = problem.channel_entries() / problem.users * std::ssize(users);
  return {slot, complex_view(h, (end - first) * entries), users, first, end};
}

using Factors = Array<std::complex<float>>;

/// `factors` must outlive the result.
inline Calibration checked_calibration(const Problem& problem, std::int64_t slot,
                                       const Factors& factors) {
  const bool has_tones = factors.ndim() == 2;
  complex_view(factors, (has_tones ? problem.subbands * problem.tones : 1) * problem.antennas());
  return {slot, reinterpret_cast<const unsigned char*>(factors.data()), has_tones};
}

/// `spare` is guarded by the GIL.
struct SharedTracker {
  SharedTracker(const Problem& problem, const std::vector<double>& noise, bool real_time)
      : tracker(make_tracker(problem, noise, real_time)) {
    // A loop that keeps its last forecast in a variable holds two at a time.
    for (int i = 0; i < 2; ++i) add_spare();
  }

  void add_spare() { spare.push_back(tracker->make_forecast(tracker->problem().users)); }

  const std::unique_ptr<Tracker> tracker;
  std::vector<std::unique_ptr<Forecast>> spare;
};

class BoundForecast {
 public:
  explicit BoundForecast(std::shared_ptr<SharedTracker> owner) : owner_(std::move(owner)) {
    if (owner_->spare.empty()) owner_->add_spare();
    forecast_ = std::move(owner_->spare.back());
    owner_->spare.pop_back();
  }
  BoundForecast(const BoundForecast&) = delete;
  ~BoundForecast() {
    forecast_->release();
    if (owner_->spare.size() < kMostSpare) owner_->spare.push_back(std::move(forecast_));
  }

  Forecast& forecast() const noexcept { return *forecast_; }
  Tracker& tracker() const noexcept { return *owner_->tracker; }

 private:
  static constexpr std::size_t kMostSpare = 2;

  std::shared_ptr<SharedTracker> owner_;
  std::unique_ptr<Forecast> forecast_;
};

}  // namespace cobeam::bindings
