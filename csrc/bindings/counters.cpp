// The counts of shared memory, for a radio's end.
#include <thread>

#include "bindings/arrays.hpp"
#include "runtime/deadline.hpp"
#include "runtime/shared_count.hpp"

namespace cobeam::bindings {

void bind_counters(py::module_& module) {
  using Counter = Array<std::uint64_t>;
  const auto in_place = py::arg("counter").noconvert();
  module.def(
      "publish",
      [](Counter counter, std::uint64_t value) { publish_count(&counter.mutable_at(0), value); },
      in_place, py::arg("value"));
  module.def(
      "wait_for_change",
      [](Counter counter, std::uint64_t seen, Nanoseconds until, Nanoseconds nap) {
        std::uint64_t* const count = &counter.mutable_at(0);
        std::uint64_t value = read_count(count);
        if (value != seen || until == 0) return value;
        const py::gil_scoped_release release;
        for (Nanoseconds now; value == seen && (now = Clock{}.now()) < until;) {
          if (nap > 0)
            std::this_thread::sleep_for(std::chrono::nanoseconds(std::min(nap, until - now)));
          value = read_count(count);
        }
        return value;
      },
      in_place, py::arg("seen"), py::arg("until"), py::arg("nap"));
}

}  // namespace cobeam::bindings
