// Each kernel on its own, so that it can be checked against NumPy and convex solvers.
#include <pybind11/complex.h>

#include "bindings/arrays.hpp"
#include "kernels/bisection.hpp"
#include "kernels/diagonalise.hpp"
#include "kernels/projections.hpp"
#include "kernels/woodbury.hpp"
#include "runtime/buffer.hpp"

namespace cobeam::bindings {
namespace {

using namespace py::literals;

template <class T>
using Wide = Vector<T, kWideBytes / sizeof(T)>;

template <class T>
std::span<T> entries(Array<T>& array) {
  return {array.mutable_data(), static_cast<std::size_t>(array.size())};
}

/// One matrix per lane, as (lanes, rows, columns).
template <class T>
Array<std::complex<T>> from_lanes(const Split<Wide<T>>* data, Index rows, Index columns) {
  constexpr Index kCount = kLanes<Wide<T>>;
  Array<std::complex<T>> result({kCount, rows, columns});
  scatter(&data->re, 2 * rows * columns, 1, reinterpret_cast<T*>(result.mutable_data()),
          2 * rows * columns, kCount);
  return result;
}

/// For G of (lanes, users, antennas) and R = diag(root): the lower triangle of G G^H,
/// N = (I + R G G^H R)^-1, 1 - diag(N), and G^H R N.
template <class T>
py::tuple woodbury_beams(const Array<std::complex<T>>& g, const Array<T>& root) {
  using V = Wide<T>;
  constexpr int N = kLanes<V>;
  if (g.ndim() != 3 || g.shape(0) != N || g.size() == 0 || root.size() != g.shape(1))
    throw py::value_error("expected one matrix per lane and one root per row");
  const Index users = g.shape(1), antennas = g.shape(2), stride = antennas + N;
  const Index square = users * users, plane = users * stride;
  Buffer<V> planes(3 * plane), mixture(3 * square), roots(users), own(users), power(antennas);
  Buffer<Split<V>> k(square), inverse(square), upper(square), beams(antennas * users);

  const Planes<V> channel{&planes[0], &planes[plane], &planes[2 * plane], stride};
  const std::vector<T> ones(2 * stride, 1);
  const T* subbands[N];
  for (int l = 0; l < N; ++l) subbands[l] = reinterpret_cast<const T*>(g.data(l));
  for (Index i = 0; i < users; ++i) {
    gather<V>(subbands, 2 * i * antennas, 2 * users * antennas, antennas, ones.data(), T{1},
              channel.at(i, 0));
    roots[i] = splat<V>(root.data()[i]);
  }
  Prefetch nothing;
  gram<V>(channel, users, antennas, {k.data(), users}, nothing);
  woodbury<V>({k.data(), users}, roots.data(), users, {inverse.data(), users}, own.data(),
              {upper.data(), users});

  const Mixture<V> x{&mixture[0], &mixture[square], &mixture[2 * square], users};
  std::vector<Index> row(antennas), column(users);
  for (Index m = 0; m < antennas; ++m) row[m] = m * users * 2 * N;
  Array<T> delivered({Index{N}, users});
  scatter(own.data(), users, 1, delivered.mutable_data(), users, N);
  for (Index i = 0; i < users; ++i) {
    column[i] = i * 2 * N;
    for (Index j = 0; j < users; ++j)
      x.set(i, j, inverse[i * users + j].re * roots[i], inverse[i * users + j].im * roots[i]);
  }
  combine(channel, x, users, antennas, users,
          Destination<T>{reinterpret_cast<T*>(beams.data()), row.data(), column.data(), N},
          power.data(), nothing);
  return py::make_tuple(from_lanes<T>(k.data(), users, users),
                        from_lanes<T>(inverse.data(), users, users), delivered,
                        from_lanes<T>(beams.data(), antennas, users));
}

Index side_of(const Array<Complex>& a) {
  if (a.ndim() != 2 || a.shape(0) != a.shape(1)) throw py::value_error("expected a square matrix");
  return a.shape(0);
}

/// The packed factor of `cholesky`, the same in every lane.
Array<Complex> cholesky_factor(const Array<Complex>& a) {
  using V = Wide<double>;
  const Index n = side_of(a);
  Buffer<Split<V>> matrix(n * n);
  for (Index i = 0; i < n * n; ++i)
    matrix[i] = {splat<V>(a.data()[i].real()), splat<V>(a.data()[i].imag())};
  cholesky<V>({matrix.data(), n}, n);
  return from_lanes<double>(matrix.data(), n, n);
}

}  // namespace

void bind_kernels(py::module_& module) {
  const auto in_place = [](const char* name) { return py::arg(name).noconvert(); };
  module.def("woodbury_beams", &woodbury_beams<float>, "g"_a.noconvert(), "root"_a);
  module.def("woodbury_beams", &woodbury_beams<double>, "g"_a.noconvert(), "root"_a);
  module.def("cholesky", &cholesky_factor, "a"_a);
  module.def(
      "diagonalise",
      [](Array<Complex> a) {
        const Index n = side_of(a);
        Array<Complex> vectors({n, n});
        diagonalise(a.mutable_data(), vectors.mutable_data(), n);
        return vectors;
      },
      in_place("a"));
  module.def(
      "power_multiplier",
      [](Array<double> energy, Array<double> curvature, double budget, double penalty) {
        if (energy.size() != curvature.size()) throw py::value_error("expected equal lengths");
        return power_multiplier(entries(energy), entries(curvature), budget, penalty);
      },
      "energy"_a, "curvature"_a, "budget"_a, "penalty"_a = 0);
  module.def(
      "shrink_into_ball",
      [](Array<Complex> x, double penalty, double budget) {
        return shrink_into_ball(entries(x), penalty, budget);
      },
      in_place("x"), "penalty"_a, "budget"_a);
  module.def(
      "project_onto_ball",
      [](Array<Complex> x, double budget) { project_onto_ball(entries(x), budget); }, in_place("x"),
      "budget"_a);
  module.def(
      "project_onto_cone",
      [](Array<Complex> x, double height) { return project_onto_cone(entries(x), height); },
      in_place("x"), "height"_a);
  module.def(
      "project_onto_capacities",
      [](Array<double> rows, const Array<double>& capacity) {
        if (rows.shape(0) != capacity.size()) throw py::value_error("expected one per row");
        Array<double> multipliers(capacity.size());
        for (Index l = 0, width = rows.shape(1); l < capacity.size(); ++l) {
          const auto row = entries(rows).subspan(l * width, width);
          double total = 0;
          for (double& x : row) total += x = std::max(x, 0.0);
          multipliers.mutable_at(l) = project_onto_capacity(row, total, capacity.at(l));
        }
        return multipliers;
      },
      in_place("rows"), "capacity"_a);
  module.def("project_onto_sinr_cone", [](double amplitude, double leakage, double target) {
    const ConePoint point = project_onto_sinr_cone({amplitude, leakage}, target);
    return py::make_tuple(point.amplitude, point.leakage);
  });
  module.def(
      "project_onto_simplex",
      [](Array<double> x, double total, Array<double> reach) {
        if (reach.size() != 0 && reach.size() != x.size())
          throw py::value_error("expected equal lengths");
        project_onto_simplex(entries(x), total, entries(reach));
      },
      in_place("x"), "total"_a, "reach"_a = Array<double>(0));
}

}  // namespace cobeam::bindings
