// Arrays whose memory is used again once Python has dropped them. A fresh allocation the size of
// a precoder costs a page fault every 4 KB, which can take longer than the slot.
#include <pybind11/stl.h>

#include "bindings/arrays.hpp"
#include "runtime/buffer.hpp"

namespace cobeam::bindings {
namespace {

class Pool {
 public:
  Pool(std::vector<Index> shape, const py::dtype& type) : shape_(std::move(shape)), type_(type) {
    bytes_ = type.itemsize();
    for (const Index length : shape_) bytes_ *= length;
  }

  /// An array with arbitrary contents, which nothing else refers to.
  py::array take() {
    auto loan = std::make_unique<Loan>(
        spare_->empty() ? Buffer<char>(bytes_, Pages::kSmall) : std::move(spare_->back()), spare_);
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

}  // namespace

void bind_pool(py::module_& module) {
  py::class_<Pool>(module, "Pool", py::module_local())
      .def(py::init<std::vector<Index>, const py::dtype&>(), py::arg("shape"), py::arg("dtype"))
      .def("take", &Pool::take);
}

}  // namespace cobeam::bindings
