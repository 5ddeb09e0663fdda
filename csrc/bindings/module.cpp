// Every extension module links the same bindings, and Python picks the entry point by its name.
#include "bindings/arrays.hpp"
#include "runtime/deadline.hpp"

namespace {

pybind11::list supported_instruction_sets() {
  pybind11::list names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
    names.append("avx512");
  if (avx2) names.append("avx2");
#endif
  names.append("portable");
  return names;
}

void bind_all(pybind11::module_& module) {
  module.def("supported_instruction_sets", &supported_instruction_sets);
  // A plain function of Python's own, since a slot calls it twice.
  static PyMethodDef functions[] = {
      {"now", [](PyObject*, PyObject*) { return PyLong_FromLongLong(cobeam::Clock{}.now()); },
       METH_NOARGS, nullptr},
      {}};
  if (PyModule_AddFunctions(module.ptr(), functions) != 0) throw pybind11::error_already_set();
  cobeam::bindings::bind_kernels(module);
  cobeam::bindings::bind_driver(module);
  cobeam::bindings::bind_counters(module);
  cobeam::bindings::bind_flows(module);
  cobeam::bindings::bind_multicast(module);
  cobeam::bindings::bind_nodes(module);
  cobeam::bindings::bind_tracker(module);
  cobeam::bindings::bind_engine(module);
  cobeam::bindings::bind_slot_batch(module);
  cobeam::bindings::bind_service(module);
  cobeam::bindings::bind_slot_step(module);
  cobeam::bindings::bind_sinr_feasibility(module);
  cobeam::bindings::bind_fronthaul(module);
}

}  // namespace

PYBIND11_MODULE(_portable, module) { bind_all(module); }
PYBIND11_MODULE(_avx2, module) { bind_all(module); }
PYBIND11_MODULE(_avx512, module) { bind_all(module); }
PYBIND11_MODULE(_lanes16, module) { bind_all(module); }
PYBIND11_MODULE(_address, module) { bind_all(module); }
PYBIND11_MODULE(_thread, module) { bind_all(module); }
