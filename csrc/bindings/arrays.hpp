// NumPy arrays as the core sees them. The Python layer has validated their contents.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <span>

#include "model/problem.hpp"

namespace cobeam::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style>;

/// Views `count` complex numbers, refusing anything that the core could read out of bounds.
inline Channel complex_view(const py::array& array, Index count) {
  const bool is_double = py::isinstance<Array<std::complex<double>>>(array);
  if (!(is_double || py::isinstance<Array<std::complex<float>>>(array)) || array.size() != count)
    throw py::value_error("expected a C-contiguous complex array of " + std::to_string(count) +
                          " entries");
  return {array.data(), is_double};
}

template <class T>
std::span<const T> view(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

template <class T>
std::vector<T> vector_of(const Array<T>& array, Index count) {
  if (array.size() != count)
    throw py::value_error("expected " + std::to_string(count) + " entries");
  return {array.data(), array.data() + count};
}

/// A copy of an array that is an attribute of `owner`.
template <class T>
std::vector<T> field(const py::handle& owner, const char* name, Index count) {
  return vector_of(owner.attr(name).cast<Array<T>>(), count);
}

template <class Range>
auto copy_of(const Range& values) {
  Array<typename Range::value_type> result(std::ssize(values));
  std::copy(values.begin(), values.end(), result.mutable_data());
  return result;
}

void bind_kernels(py::module_& module);
void bind_driver(py::module_& module);
void bind_counters(py::module_& module);
void bind_flows(py::module_& module);
void bind_multicast(py::module_& module);
void bind_nodes(py::module_& module);
void bind_tracker(py::module_& module);
void bind_engine(py::module_& module);
void bind_slot_batch(py::module_& module);
void bind_service(py::module_& module);
void bind_slot_step(py::module_& module);
void bind_sinr_feasibility(py::module_& module);
void bind_fronthaul(py::module_& module);

}  // namespace cobeam::bindings
