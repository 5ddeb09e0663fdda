// Users, layers and rows are numbered apart, so that one cannot be mistaken for another.
#pragma once

#include <span>
#include <vector>

#include "kernels/simd.hpp"

namespace cobeam {

enum class User : Index {};   // a connected handset
enum class Layer : Index {};  // one stream in one slot
enum class Row : Index {};    // one line of the priced matrices: a layer on one tone

inline constexpr User kNobody{-1};

template <class Id>
  requires std::is_enum_v<Id>
constexpr Index number(Id id) noexcept {
  return static_cast<Index>(id);
}

/// The first `count` users, layers or rows, for a range-based loop.
template <class Id>
struct Numbered {
  struct Iterator {
    Index at;
    Id operator*() const noexcept { return Id{at}; }
    void operator++() noexcept { ++at; }
    bool operator==(const Iterator&) const = default;
  };

  Index count;
  Iterator begin() const noexcept { return {0}; }
  Iterator end() const noexcept { return {count}; }
};

/// A vector or a span that takes only an `Id` between its brackets.
template <class Id, class Values>
struct IndexedBy : Values {
  using Values::Values;

  decltype(auto) operator[](Id id) noexcept { return Values::operator[](number(id)); }
  decltype(auto) operator[](Id id) const noexcept { return Values::operator[](number(id)); }
  Numbered<Id> indices() const noexcept { return {std::ssize(*this)}; }
};

template <class T>
using PerUser = IndexedBy<User, std::vector<T>>;
template <class T>
using PerLayer = IndexedBy<Layer, std::vector<T>>;
template <class T>
using PerRow = IndexedBy<Row, std::vector<T>>;

/// A caller's number for each user.
using UserValues = IndexedBy<User, std::span<const double>>;

}  // namespace cobeam
