// Counters in shared memory, with the ordering that makes a message visible before its count.
#include <atomic>
#include <thread>

#include "bindings/arrays.hpp"
#include "runtime/deadline.hpp"

namespace cobeam::bindings {

void bind_counters(py::module_& module) {
  using Counter = Array<std::uint64_t>;
  const auto in_place = py::arg("counter").noconvert();
  module.def(
      "publish",
      [](Counter counter, std::uint64_t value) {
        std::atomic_ref(counter.mutable_at(0)).store(value, std::memory_order_release);
      },
      in_place, py::arg("value"));
  module.def(
      "wait_for_change",
      [](Counter counter, std::uint64_t seen, Nanoseconds until, Nanoseconds nap) {
        const std::atomic_ref count(counter.mutable_at(0));
        std::atomic_thread_fence(std::memory_order_acquire);  // after any reading of the message
        std::uint64_t value = count.load(std::memory_order_acquire);
        if (value != seen || until == 0) return value;
        const py::gil_scoped_release release;
        for (Nanoseconds now; value == seen && (now = Clock{}.now()) < until;) {
          if (nap > 0)
            std::this_thread::sleep_for(std::chrono::nanoseconds(std::min(nap, until - now)));
          value = count.load(std::memory_order_acquire);
        }
        return value;
      },
      in_place, py::arg("seen"), py::arg("until"), py::arg("nap"));
}

}  // namespace cobeam::bindings
