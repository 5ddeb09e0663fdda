// A controller's step, from the caller's arrays to a `Solution`. A slot drives the interpreter out
// of the cache, and the same lines in Python then take a twelfth of the default slot.
#include <array>

#include "bindings/bound_engine.hpp"

namespace cobeam::bindings {
namespace {

class SlotStep {
 public:
  /// A solution starts as an instance of `solution_type` with a copy of `fields`, and ends with
  /// `findings` added.
  SlotStep(BoundEngine& engine, std::vector<Index> channel, std::vector<Index> precoder,
           std::optional<Nanoseconds> allowed, py::type solution_type, py::tuple statuses,
           py::dict fields, py::dict findings)
      : arrays(std::move(channel), std::move(precoder)),
        engine_(engine),
        allowed_(allowed),
        solution_type_(std::move(solution_type)),
        statuses_(std::move(statuses)),
        fields_(std::move(fields)),
        findings_(std::move(findings)) {
    for (int field = 0; field < kFields; ++field)
      names_[field] = py::reinterpret_steal<py::object>(PyUnicode_InternFromString(kNames[field]));
  }

  /// None unless the arrays can be used as they are. `weights` have been checked.
  py::object step_if_plain(py::handle h, py::handle weights, py::handle out, Nanoseconds began) {
    const py::object precoder = arrays.precoder_for(h, out);
    if (precoder.is_none()) return precoder;
    return solve({{data_of(h), arrays.is_double(h)}}, weights, precoder, began);
  }

  /// For arguments that have been checked. `h` is an array, or a tracker's forecast, whose `error`
  /// and `phase_error` may be None for its own. So may its `precoder`, for a new one.
  py::object step(py::handle h, const PerUserArray& error, const PerUserArray& phase_error,
                  py::handle weights, py::object precoder, Nanoseconds began) {
    const Problem& problem = engine_.layers();
    const Index links = problem.users * problem.transmitters();
    const double* variances = error ? per_user(error, links)->data() : nullptr;
    const double* radians =
        phase_error ? per_user(phase_error, problem.transmitters())->data() : nullptr;
    if (py::isinstance<py::array>(h))
      return solve({{data_of(h), arrays.is_double(h)}, nullptr, variances, radians}, weights,
                   precoder, began);
    const Forecast& forecast = h.cast<const BoundForecast&>().forecast();
    if (precoder.is_none()) precoder = arrays.take(false);
    return solve({{},
                  &forecast,
                  variances ? variances : forecast.error.data(),
                  radians ? radians : forecast.phase_error_or_null()},
                 weights, precoder, began);
  }

  SlotArrays arrays;

 private:
  enum Field {
    kPrecoder,
    kPower,
    kStatus,
    kIterations,
    kElapsed,
    kHistory,
    kStale,
    kLeftOut,
    kWeights,
    kRates,
    kFields
  };
  static constexpr const char* kNames[kFields] = {
      "precoder", "power",          "status",   "iterations", "elapsed",
      "history",  "stale_subbands", "left_out", "_weights",   "_rates"};

  static void* data_of(py::handle array) noexcept {
    return py::detail::array_proxy(array.ptr())->data;
  }

  static py::object owned(PyObject* object) {
    if (!object) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(object);
  }

  py::object reals(std::span<const double> values) const {
    const auto& numpy = py::detail::npy_api::get();
    const Py_intptr_t size = std::ssize(values);
    py::object array = owned(numpy.PyArray_NewFromDescr_(
        numpy.PyArray_Type_, float64_.inc_ref().ptr(), 1, &size, nullptr, nullptr, 0, nullptr));
    std::copy(values.begin(), values.end(),
              reinterpret_cast<double*>(py::detail::array_proxy(array.ptr())->data));
    return array;
  }

  py::object solve(KnownChannel channel, py::handle weights, py::handle precoder,
                   Nanoseconds began) {
    SlotRequest request{.demand = {},
                        .channel = channel,
                        .out = {data_of(precoder), arrays.is_double(precoder)},
                        .began = began,
                        .due = allowed_ ? began + *allowed_ : kNever,
                        .wants_rates = true};
    if (!weights.is_none())
      request.demand.weights.emplace(static_cast<const double*>(data_of(weights)), engine_.users());
    const PrecodingReport& report = engine_.run(request).precoding;

    const py::object fields = owned(PyDict_Copy(fields_.ptr()));
    const auto set = [&](Field field, py::handle value) {
      if (PyDict_SetItem(fields.ptr(), names_[field].ptr(), value.ptr()) != 0)
        throw py::error_already_set();
    };
    set(kPrecoder, precoder);
    set(kIterations, py::int_(report.iterations));
    set(kStale, py::int_(report.stale_subbands));
    set(kLeftOut, left_out_users(report));
    set(kWeights, weights);
    if (const BoundDriver* compiled = engine_.compiled) {
      set(kPower, reals(compiled->driver.answer().power));
      set(kHistory, reals(compiled->driver.history()));
      set(kRates, reals(report.rates));
    } else {
      const py::object& in_python = engine_.in_python->report;
      set(kPower, in_python.attr("power"));
      set(kHistory, in_python.attr("history"));
      set(kRates, in_python.attr("rates"));
    }
    if (!findings_.empty()) fields.attr("update")(findings_);
    // Its constructor is frozen, and sets each field by a call.
    auto* type = reinterpret_cast<PyTypeObject*>(solution_type_.ptr());
    py::object result = owned(type->tp_alloc(type, 0));
    if (PyObject_GenericSetDict(result.ptr(), fields.ptr(), nullptr) != 0)
      throw py::error_already_set();

    const SlotResult& ended = engine_.close();
    set(kStatus, PyTuple_GET_ITEM(statuses_.ptr(), number(ended.status)));
    set(kElapsed, py::float_(static_cast<double>(ended.finished - began) * 1e-9));
    return result;
  }

  BoundEngine& engine_;
  const std::optional<Nanoseconds> allowed_;
  const py::type solution_type_;
  const py::tuple statuses_;
  const py::dict fields_, findings_;
  const py::dtype float64_ = py::dtype::of<double>();
  std::array<py::object, kFields> names_;
};

/// `step_if_plain` as a plain function of Python's own, which spares pybind11's dispatch.
py::object plain_step_of(const py::object& step) {
  static PyMethodDef definition{
      "step_if_plain",
      reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(
          +[](PyObject* bound, PyObject* const* arguments, Py_ssize_t count) -> PyObject* {
            try {
              if (count != 4) throw py::type_error("expected h, weights, out and the time");
              auto* self =
                  static_cast<SlotStep*>(PyCapsule_GetPointer(PyTuple_GET_ITEM(bound, 0), nullptr));
              const Nanoseconds began = PyLong_AsLongLong(arguments[3]);
              if (began == -1 && PyErr_Occurred()) return nullptr;
              return self->step_if_plain(arguments[0], arguments[1], arguments[2], began)
                  .release()
                  .ptr();
            } catch (...) {
              py::detail::try_translate_exceptions();
              return nullptr;
            }
          })),
      METH_FASTCALL, nullptr};
  const py::tuple bound = py::make_tuple(py::capsule(step.cast<SlotStep*>()), step);
  PyObject* function = PyCFunction_New(&definition, bound.ptr());
  if (!function) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(function);
}

}  // namespace

void bind_slot_step(py::module_& module) {
  py::class_<SlotStep>(module, "SlotStep", py::module_local())
      .def(py::init<BoundEngine&, std::vector<Index>, std::vector<Index>,
                    std::optional<Nanoseconds>, py::type, py::tuple, py::dict, py::dict>(),
           py::keep_alive<1, 2>())
      .def("step", &SlotStep::step)
      .def("plain_step", &plain_step_of)
      .def("new_precoder",
           [](SlotStep& self, bool is_double) { return self.arrays.take(is_double); });
}

}  // namespace cobeam::bindings
