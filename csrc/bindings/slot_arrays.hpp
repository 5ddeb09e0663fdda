// The arrays of a controller's slot: checking the caller's, and lending one for the precoder.
#pragma once

#include <pybind11/stl.h>

#include "bindings/arrays.hpp"
#include "runtime/buffer.hpp"

namespace cobeam::bindings {

/// Arrays whose memory is used again once Python has dropped them. A fresh allocation the size of
/// a precoder costs a page fault every 4 KB, which can take longer than the slot.
class Pool {
 public:
  Pool(std::vector<Index> shape, const py::dtype& type) : shape_(std::move(shape)), type_(type) {
    bytes_ = type.itemsize();
    for (const Index length : shape_) bytes_ *= length;
  }

  /// An array with arbitrary contents, which nothing else refers to.
  py::array take() {
    auto loan = std::make_unique<Loan>(
        spare_->empty() ? Buffer<char>(bytes_, Pages::kHugeWhereFull) : std::move(spare_->back()),
        spare_);
    if (!spare_->empty()) spare_->pop_back();
    void* data = loan->buffer.data();
    const py::capsule owner(loan.release(), [](void* ended) { delete static_cast<Loan*>(ended); });
    return py::array(type_, shape_, data, owner);
  }

 private:
  using Spare = std::vector<Buffer<char>>;  // guarded by the GIL
  static constexpr std::size_t kMostSpare = 4;

  struct Loan {
    Buffer<char> buffer;
    std::shared_ptr<Spare> spare;

    Loan(Buffer<char> lent, std::shared_ptr<Spare> from)
        : buffer(std::move(lent)), spare(std::move(from)) {}
    ~Loan() {
      if (spare->size() < kMostSpare) spare->push_back(std::move(buffer));
    }
  };

  std::vector<Index> shape_;
  py::dtype type_;
  Index bytes_;
  std::shared_ptr<Spare> spare_ = std::make_shared<Spare>();
};

class SlotArrays {
 public:
  SlotArrays(std::vector<Index> channel, std::vector<Index> precoder)
      : channel_(std::move(channel)),
        precoder_(std::move(precoder)),
        single_(precoder_, complex64_),
        double_(precoder_, complex128_) {}

  /// `out`, or for None an array of the channel's precision. Returns None unless both are plain
  /// arrays of the right shape that the core can use as they are.
  py::object precoder_for(py::handle h, py::handle out) {
    if (!is_plain(h, channel_)) return py::none();
    const auto channel = py::reinterpret_borrow<py::array>(h);
    if (out.is_none()) return take(is_double(h));
    if (!is_plain(out, precoder_)) return py::none();
    const auto precoder = py::reinterpret_borrow<py::array>(out);
    const auto from = reinterpret_cast<std::intptr_t>(channel.data());
    const auto to = reinterpret_cast<std::intptr_t>(precoder.data());
    const bool apart = from + channel.nbytes() <= to || to + precoder.nbytes() <= from;
    return apart && precoder.writeable() ? py::object(precoder) : py::none();
  }

  bool is_double(py::handle plain) const noexcept {
    return py::reinterpret_borrow<py::array>(plain).itemsize() == 16;
  }

  py::array take(bool is_double) { return is_double ? double_.take() : single_.take(); }

 private:
  bool is_plain(py::handle object, const std::vector<Index>& shape) const {
    using Api = py::detail::npy_api;
    constexpr int kFlags = Api::NPY_ARRAY_C_CONTIGUOUS_ | Api::NPY_ARRAY_ALIGNED_;
    if (Py_TYPE(object.ptr()) != Api::get().PyArray_Type_) return false;
    const auto* array = py::detail::array_proxy(object.ptr());
    return (array->descr == complex64_.ptr() || array->descr == complex128_.ptr()) &&
           (array->flags & kFlags) == kFlags &&
           std::equal(shape.begin(), shape.end(), array->dimensions, array->dimensions + array->nd);
  }

  const py::dtype complex64_ = py::dtype::of<std::complex<float>>();
  const py::dtype complex128_ = py::dtype::of<std::complex<double>>();
  const std::vector<Index> channel_, precoder_;
  Pool single_, double_;
};

}  // namespace cobeam::bindings
