// Stages and clocks that are written in Python. Each takes the GIL while it runs.
#pragma once

#include "bindings/bound_forecast.hpp"

namespace cobeam::bindings {

/// A test's clock, or for None the monotonic one. Code that cannot throw reads it, so an error is
/// kept for `rethrow`.
class PythonClock {
 public:
  explicit PythonClock(py::object function) : function_(std::move(function)) {}
  PythonClock(const PythonClock&) = delete;

  Clock clock() noexcept { return function_.is_none() ? Clock{} : Clock{&read, this}; }
  void rethrow() {
    if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
  }

 private:
  static Nanoseconds read(void* context) noexcept {
    auto& self = *static_cast<PythonClock*>(context);
    const py::gil_scoped_acquire acquire;
    try {
      const Nanoseconds value = PyLong_AsLongLong(self.function_().ptr());
      if (PyErr_Occurred()) throw py::error_already_set();
      return value;
    } catch (...) {
      self.error_ = std::current_exception();
      return 0;
    }
  }

  const py::object function_;
  std::exception_ptr error_;
};

/// An array of the core's, which `owner` is said to keep alive.
inline py::array array_over(Channel array, const std::vector<Index>& shape, py::handle owner) {
  const auto type = array.is_double ? py::dtype::of<std::complex<double>>()
                                    : py::dtype::of<std::complex<float>>();
  return {type, shape, array.data, owner};
}

/// For an object with the methods of `cobeam.driver.Driver`. The arrays have an axis of `rx`, and
/// one of streams, only if `has_rx`.
class PythonPrecoder final : public Precoding {
 public:
  PythonPrecoder(py::object driver, const Problem& problem, bool has_rx)
      : driver_(std::move(driver)),
        problem_(problem),
        channel_{problem.subbands * problem.tones, problem.users, problem.rx, problem.antennas()},
        precoder_{problem.subbands, problem.antennas(), problem.users, problem.streams},
        rates_(problem.users),
        left_out_(problem.users) {
    if (has_rx) return;
    channel_.erase(channel_.begin() + 2);
    precoder_.pop_back();
  }

  const Problem& problem() const noexcept override { return problem_; }
  bool reads_sources() const noexcept override { return false; }
  void restart() override {
    const py::gil_scoped_acquire acquire;
    driver_.attr("restart")();
  }

  PrecodingReport step(const PrecodingRequest& request) override {
    const py::gil_scoped_acquire acquire;
    const auto copy = [](const double* values, std::vector<Index> shape) {
      return values ? py::object(Array<double>(std::move(shape), values)) : py::none();
    };
    const Nanoseconds due = request.first.limit;
    report = driver_.attr("step")(
        array_over(request.channel.h, channel_, driver_), copy(request.weights, {problem_.users}),
        array_over(request.out.read_only(), precoder_, driver_),
        due == kNever ? py::object(py::none()) : py::int_(due), request.wants_rates,
        copy(request.channel.error, {problem_.users, problem_.transmitters()}));
    if (!request.wants_rates) rates_ = field<double>(report, "rates", problem_.users);
    std::ranges::fill(left_out_, 0);
    for (const py::handle user : report.attr("left_out")) left_out_.at(user.cast<Index>()) = 1;
    return {Status(report.attr("status").cast<int>()),
            std::ssize(report.attr("history").cast<py::array>()),
            report.attr("stale_subbands").cast<Index>(), rates_, left_out_};
  }

  py::object report;  // of the last step

 private:
  const py::object driver_;
  const Problem problem_;
  std::vector<Index> channel_, precoder_;
  std::vector<double> rates_;
  std::vector<std::uint8_t> left_out_;
};

/// For an object with `observe(slot, h, users, first_subband)`, where `h` has the axis of `rx`,
/// with `calibrate(slot, factors)`, and with `forecast(slot)`, which gives a complex64 channel and
/// its errors.
class PythonForecaster final : public Forecaster {
 public:
  PythonForecaster(py::object predictor, const Problem& problem)
      : Forecaster(problem), predictor_(std::move(predictor)), soundings_(problem.users) {}

  Index observe(const Sounding& sounding) override {
    const std::vector users(sounding.users.begin(), sounding.users.end());
    for (const User user : users) {
      Soundings& own = soundings_[user];
      if (own.latest && sounding.slot > *own.latest) own.period = sounding.slot - *own.latest;
      own.latest = sounding.slot;
    }
    const Index rows = (sounding.end - sounding.first) * problem_.tones;
    const py::gil_scoped_acquire acquire;
    const py::array h = array_over(
        sounding.h, {rows, std::ssize(users), problem_.rx, problem_.antennas()}, predictor_);
    predictor_.attr("observe")(sounding.slot, h.attr("copy")(), users, sounding.first);
    return std::ssize(users);
  }

  Calibrated calibrate(const Calibration& calibration) override {
    const py::gil_scoped_acquire acquire;
    const Index rows = calibration.has_tones ? problem_.subbands * problem_.tones : 1;
    const py::array factors =
        array_over({calibration.factors, false}, {rows, problem_.antennas()}, predictor_);
    predictor_.attr("calibrate")(calibration.slot, factors.attr("copy")());
    return Calibrated::kTaken;
  }

  void forget(User user) override { soundings_[user] = {}; }

  std::optional<double> age(User user, std::int64_t slot) const noexcept override {
    const Soundings& own = soundings_[user];
    if (!own.latest) return std::nullopt;
    return static_cast<double>(slot - *own.latest) / static_cast<double>(own.period);
  }

  std::unique_ptr<Forecast> make_forecast(Index columns) override {
    return std::make_unique<Columns>(*this, columns);
  }

 private:
  struct Soundings {
    std::optional<std::int64_t> latest;
    std::int64_t period = std::numeric_limits<std::int64_t>::max();
  };

  /// Some users of the predictor's latest forecast.
  class Columns final : public Forecast {
   public:
    Columns(PythonForecaster& source, Index columns) : source_(source), gains_(columns) {
      error.resize(columns * source.problem_.transmitters());
    }

    void renew(std::int64_t slot, std::span<const User> users,
               std::optional<UserValues> gains) override {
      source_.forecast(slot);
      users_.assign(users.begin(), users.end());
      phase_error = source_.phase_error_;
      const Index transmitters = source_.problem_.transmitters();
      for (Index i = 0; i < std::ssize(users); ++i) {
        const double gain = users[i] == kNobody ? 0 : gains ? (*gains)[users[i]] : 1;
        gains_[i] = static_cast<float>(gain);
        if (users[i] == kNobody) users_[i] = User{0};
        for (Index b = 0; b < transmitters; ++b)
          error[i * transmitters + b] =
              gain * gain * source_.error_[number(users_[i]) * transmitters + b];
      }
    }

    void read(Index first, Index count, AntennaRun, std::complex<float>* out,
              Upcoming) const noexcept override {
      const Problem& problem = source_.problem_;
      const Index entries = problem.rx * problem.antennas();
      for (Index tone = first * problem.tones; tone < (first + count) * problem.tones; ++tone)
        for (Index i = 0; i < std::ssize(users_); ++i) {
          const auto* h = source_.h_.data() + (tone * problem.users + number(users_[i])) * entries;
          out = std::transform(h, h + entries, out, [&](auto entry) { return entry * gains_[i]; });
        }
    }
    Upcoming memory_of(Index, Index) const noexcept override { return {}; }

   private:
    PythonForecaster& source_;
    std::vector<User> users_;
    std::vector<float> gains_;
  };

  /// The predictor is asked once for each slot.
  void forecast(std::int64_t slot) {
    if (std::exchange(forecast_slot_, slot) == slot) return;
    const py::gil_scoped_acquire acquire;
    const py::object expected = predictor_.attr("forecast")(slot);
    h_ = expected.attr("h").cast<Array<std::complex<float>>>();
    complex_view(h_, problem_.subbands * problem_.channel_entries());
    error_ = field<double>(expected, "error", problem_.users * problem_.transmitters());
    phase_error_ = field<double>(expected, "phase_error", problem_.transmitters());
  }

  const py::object predictor_;
  PerUser<Soundings> soundings_;
  std::optional<std::int64_t> forecast_slot_;
  Array<std::complex<float>> h_;
  std::vector<double> error_, phase_error_;
};

}  // namespace cobeam::bindings
