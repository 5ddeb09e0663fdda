// Memory that is sized once, at set-up.
#pragma once

#include <cstddef>
#include <cstring>
#include <memory>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace cobeam {

/// Huge pages spare the address translations of a large array, but round its size up to 2 MB,
/// unless they are used only for the part that fills them.
enum class Pages { kSmall, kHugeIfLarge, kHugeWhereFull };

/// A zeroed, cache-aligned array of a trivial type. Zeroing faults its pages in before any slot.
template <class T>
class Buffer {
 public:
  explicit Buffer(std::ptrdiff_t count, Pages pages = Pages::kHugeIfLarge) {
    constexpr std::size_t kHugePage = std::size_t{2} << 20;
    std::size_t bytes = static_cast<std::size_t>(count) * sizeof(T);
    const bool rounds_up = pages == Pages::kHugeIfLarge && bytes >= kHugePage / 4;
    const bool huge = rounds_up || (pages == Pages::kHugeWhereFull && bytes >= kHugePage);
    const std::size_t alignment = huge ? kHugePage : 64, unit = rounds_up ? kHugePage : 64;
    bytes = (bytes + unit - 1) / unit * unit;
    const std::align_val_t aligned{alignment};
    data_ = {static_cast<T*>(::operator new(bytes, aligned)), Release{aligned}};
#if defined(MADV_HUGEPAGE)
    if (huge) madvise(data_.get(), bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
    std::memset(static_cast<void*>(data_.get()), 0, bytes);
  }

  T* data() const noexcept { return data_.get(); }
  T& operator[](std::ptrdiff_t i) const noexcept { return data_.get()[i]; }

 private:
  struct Release {
    std::align_val_t alignment;
    void operator()(T* data) const noexcept { ::operator delete(data, alignment); }
  };
  std::unique_ptr<T, Release> data_{nullptr, Release{}};
};

}  // namespace cobeam
