// A controller's step, from the caller's arrays to a `Solution`. A slot drives the interpreter out
// of the cache, and the same lines in Python then take a twelfth of the default slot.
#include <array>

#include "bindings/bound_driver.hpp"
#include "bindings/slot_arrays.hpp"

namespace cobeam::bindings {
namespace {

// The estimate of the time from the driver's return to ours grows by at most this plus itself.
constexpr Nanoseconds kLeastWrapUpStep = 5000;

class SlotStep {
 public:
  /// `driver` is compiled or has the same `step`. A solution starts as an instance of
  /// `solution_type` with a copy of `fields`, and ends with `findings` added.
  SlotStep(py::object driver, std::vector<Index> channel, std::vector<Index> precoder,
           std::optional<Nanoseconds> allowed, py::object clock, py::type solution_type,
           py::tuple statuses, py::dict fields, py::dict findings)
      : arrays(std::move(channel), std::move(precoder)),
        driver_(std::move(driver)),
        compiled_(py::isinstance<BoundDriver>(driver_) ? driver_.cast<BoundDriver*>() : nullptr),
        allowed_(allowed),
        clock_(std::move(clock)),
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
    if (!compiled_) return step(h, weights, precoder, began);
    return step_compiled({data_of(h), arrays.is_double(h)}, nullptr, nullptr, weights, precoder,
                         began);
  }

  /// For a compiled driver and arguments that have been checked. `h` is an array, or a tracker's
  /// forecast, whose `error` may be None for its own. So may its `precoder`, for a new one.
  py::object step_forecast(py::handle h, py::handle error, py::handle weights, py::object precoder,
                           Nanoseconds began) {
    const double* variances = error.is_none() ? nullptr : compiled_->checked_error(error);
    if (py::isinstance<py::array>(h))
      return step_compiled({data_of(h), arrays.is_double(h)}, nullptr, variances, weights, precoder,
                           began);
    const auto& bound = h.cast<const BoundForecast&>();
    if (precoder.is_none()) precoder = arrays.take(false);
    return step_compiled({}, compiled_->checked_source(bound),
                         variances ? variances : bound.forecast().error.data(), weights, precoder,
                         began);
  }

  /// For arrays that have been checked.
  py::object step(py::handle h, py::handle weights, py::handle precoder, Nanoseconds began) {
    const py::object report = driver_.attr("step")(
        h, weights, precoder, allowed_ ? py::object(py::int_(due(began))) : py::none());
    return solution({report.attr("status").cast<int>(), report.attr("finished").cast<Nanoseconds>(),
                     report.attr("stale_subbands"), report.attr("history"), report.attr("power"),
                     report.attr("rates"), report.attr("left_out")},
                    weights, precoder, began);
  }

  SlotArrays arrays;

 private:
  struct Stepped {
    int status;
    Nanoseconds finished;
    py::object stale_subbands, history, power, rates, left_out;
  };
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

  py::object step_compiled(Channel h, const ChannelSource* source, const double* error,
                           py::handle weights, py::handle precoder, Nanoseconds began) {
    const cobeam_report report = compiled_->step(
        h, weights.is_none() ? nullptr : static_cast<const double*>(data_of(weights)),
        {data_of(precoder), arrays.is_double(precoder)}, due(began), true, source, error);
    const Answer& answer = compiled_->driver.answer();
    return solution({report.status, report.finished, py::int_(report.stale_subbands),
                     reals(compiled_->driver.history()), reals(answer.power), reals(answer.rates),
                     compiled_->left_out()},
                    weights, precoder, began);
  }

  Nanoseconds due(Nanoseconds began) const noexcept {
    return allowed_ ? began + *allowed_ - wrap_up_ : kNever;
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

  py::object solution(Stepped outcome, py::handle weights, py::handle precoder, Nanoseconds began) {
    const py::object fields = owned(PyDict_Copy(fields_.ptr()));
    const auto set = [&](Field field, py::handle value) {
      if (PyDict_SetItem(fields.ptr(), names_[field].ptr(), value.ptr()) != 0)
        throw py::error_already_set();
    };
    set(kPrecoder, precoder);
    set(kPower, outcome.power);
    set(kHistory, outcome.history);
    set(kIterations, py::int_(py::len(outcome.history)));
    set(kStale, outcome.stale_subbands);
    set(kLeftOut, outcome.left_out);
    set(kWeights, weights);
    set(kRates, outcome.rates);
    if (!findings_.empty()) fields.attr("update")(findings_);
    // Its constructor is frozen, and sets each field by a call.
    auto* type = reinterpret_cast<PyTypeObject*>(solution_type_.ptr());
    py::object result = owned(type->tp_alloc(type, 0));
    if (PyObject_GenericSetDict(result.ptr(), fields.ptr(), nullptr) != 0)
      throw py::error_already_set();

    const Nanoseconds ended = clock_.is_none() ? Clock{}.now() : clock_().cast<Nanoseconds>();
    int status = outcome.status;
    if (allowed_) {
      wrap_up_ +=
          (std::min(ended - outcome.finished, 2 * wrap_up_ + kLeastWrapUpStep) - wrap_up_) / 8;
      if (status == COBEAM_LATE) status = COBEAM_CUT_SHORT;
      if (status != COBEAM_FALLBACK && ended - began > *allowed_) status = COBEAM_LATE;
    }
    set(kStatus, PyTuple_GET_ITEM(statuses_.ptr(), status));
    set(kElapsed, py::float_(static_cast<double>(ended - began) * 1e-9));
    return result;
  }

  const py::object driver_;
  BoundDriver* const compiled_;
  const std::optional<Nanoseconds> allowed_;
  const py::object clock_;
  const py::type solution_type_;
  const py::tuple statuses_;
  const py::dict fields_, findings_;
  const py::dtype float64_ = py::dtype::of<double>();
  std::array<py::object, kFields> names_;
  Nanoseconds wrap_up_ = 0;  // from the driver's return to ours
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
      .def(py::init<py::object, std::vector<Index>, std::vector<Index>, std::optional<Nanoseconds>,
                    py::object, py::type, py::tuple, py::dict, py::dict>())
      .def("step", &SlotStep::step)
      .def("step_forecast", &SlotStep::step_forecast)
      .def("plain_step", &plain_step_of)
      .def("new_precoder",
           [](SlotStep& self, bool is_double) { return self.arrays.take(is_double); });
}

}  // namespace cobeam::bindings
