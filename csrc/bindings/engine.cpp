// The engine, and the parts of a scheduler.
#include "bindings/bound_engine.hpp"

namespace cobeam::bindings {
namespace {

template <class Bound>
Bound* if_compiled(const py::object& stage) {
  return py::isinstance<Bound>(stage) ? stage.cast<Bound*>() : nullptr;
}

Forecaster* tracker_in(const py::object& stage) {
  return stage.is_none() ? nullptr : stage.cast<SharedTracker&>().tracker.get();
}

/// The users, their schemes, those schemes' efficiency, the bits of their blocks, and their SINR.
py::tuple describe_blocks(std::span<const Block> blocks) {
  const auto column = [&](auto of) {
    Array<decltype(of(blocks[0]))> values(std::ssize(blocks));
    std::ranges::transform(blocks, values.mutable_data(), of);
    return values;
  };
  return py::make_tuple(column([](const Block& block) { return std::int64_t{number(block.user)}; }),
                        column([](const Block& block) { return std::int64_t{block.mcs}; }),
                        column([](const Block& block) { return block.efficiency; }),
                        column([](const Block& block) { return block.bits; }),
                        column([](const Block& block) { return block.sinr_db; }));
}

/// The fields of a `cobeam.Grant`, with the number of its status.
py::tuple step_scheduled(BoundEngine& self, std::int64_t slot, const PerUserArray& priorities,
                         const PerUserArray& queues, Index data_elements, Nanoseconds began,
                         std::optional<Nanoseconds> allowed) {
  py::array room = self.precoders.take();
  const SlotResult& result = self.run({.demand = {slot, per_user(priorities, self.users()),
                                                  per_user(queues, self.users()), data_elements},
                                       .out = {room.mutable_data(), false},
                                       .began = began,
                                       .due = allowed ? began + *allowed : kNever});
  const py::tuple blocks = describe_blocks(result.blocks);
  const py::array precoder = array_over(
      {room.data(), false}, {self.layers().subbands, self.layers().antennas(), result.users}, room);
  self.close();
  return py::make_tuple(blocks, precoder, number(result.status), result.precoding.stale_subbands,
                        result.finished - began, result.times.choosing);
}

/// For users whom the caller has chosen itself.
py::tuple grant_users(LinkAdapter& self, std::int64_t slot, const std::vector<Index>& users,
                      const std::vector<double>& sinr_db, const std::vector<double>& ages,
                      const std::vector<double>& queues, Index data_elements) {
  const auto is_known = [&](Index k) { return k >= 0 && k < self.users(); };
  if (std::ssize(users) > self.layers() || !std::ranges::all_of(users, is_known))
    throw py::value_error("expected at most a user for each layer");
  std::vector<Link> links;
  for (Index i = 0; i < std::ssize(users); ++i)
    links.push_back({User{users[i]}, Layer{i}, sinr_db.at(i), ages.at(i), queues.at(i)});
  return describe_blocks(self.grant(slot, links, data_elements));
}

void acknowledge(LinkAdaptation& self, std::int64_t slot, const Array<std::int8_t>& outcomes) {
  const Receipt receipt = self.acknowledge(slot, feedback_in(outcomes));
  if (receipt.outcome == Receipt::kUnknownSlot)
    throw py::value_error("slot " + std::to_string(slot) + " has no grant to acknowledge");
  if (receipt.outcome == Receipt::kWrongCount)
    throw py::value_error("decoded must have an entry for each of the " +
                          std::to_string(receipt.blocks) + " users of slot " +
                          std::to_string(slot) + "'s grant, got " +
                          std::to_string(outcomes.size()));
}

}  // namespace

BoundEngine::BoundEngine(const Problem& network, const Problem& layers, bool has_rx,
                         py::object precoder, py::object forecaster,
                         const std::optional<Scheduling>& scheduling, py::object encoder,
                         std::pair<double, double> margin, py::object clock)
    : compiled(if_compiled<BoundDriver>(precoder)),
      in_python(compiled ? nullptr : std::make_unique<PythonPrecoder>(precoder, layers, has_rx)),
      kept_alive_(py::make_tuple(precoder, forecaster, encoder)),
      clock_(std::move(clock)),
      predictor_(forecaster.is_none() || if_compiled<SharedTracker>(forecaster)
                     ? nullptr
                     : std::make_unique<PythonForecaster>(forecaster, network)),
      forecaster_(predictor_ ? predictor_.get() : tracker_in(forecaster)),
      links_(scheduling ? std::make_unique<LinkAdapter>(network.users, scheduling->links)
                        : nullptr),
      selection_(scheduling ? std::make_unique<FairSelection>(
                                  *forecaster_, *links_, scheduling->classes, scheduling->window)
                            : nullptr),
      engine(stages(encoder), {margin.first, margin.second}, clock_.clock()),
      precoders({layers.subbands, layers.antennas(), layers.users},
                py::dtype::of<std::complex<float>>()) {}

Stages BoundEngine::stages(const py::object& encoder) const {
  Precoding* const precoder =
      compiled ? static_cast<Precoding*>(&compiled->driver) : in_python.get();
  return {forecaster_, selection_.get(), precoder, links_.get(), if_compiled<Encoder>(encoder)};
}

void bind_engine(py::module_& module) {
  module.def("mcs_table", [](bool up_to_256_qam) {
    std::vector<std::pair<int, double>> rows;
    for (const Scheme scheme : mcs_table(up_to_256_qam))
      rows.emplace_back(scheme.modulation, scheme.code_rate);
    return rows;
  });
  module.def("transport_block_bits",
             [](int modulation, double code_rate, Index blocks, Index elements) {
               return transport_block_bits({modulation, code_rate}, blocks, elements);
             });

  py::class_<LinkSettings>(module, "LinkSettings", py::module_local())
      .def(py::init<Index, Index, bool, double, double>());
  py::class_<Scheduling>(module, "Scheduling", py::module_local())
      .def(py::init([](const std::vector<Index>& of_user, const std::vector<Index>& of_layer,
                       double noise, const LinkSettings& links, double window) {
        return Scheduling{
            {{of_user.begin(), of_user.end()}, {of_layer.begin(), of_layer.end()}, noise},
            links,
            window};
      }));
  py::class_<LinkAdapter>(module, "LinkAdapter", py::module_local())
      .def(py::init<Index, const LinkSettings&>())
      .def("grant", &grant_users)
      .def("acknowledge",
           [](LinkAdapter& self, std::int64_t slot, const Array<std::int8_t>& outcomes) {
             acknowledge(self, slot, outcomes);
           });

  py::class_<BoundEngine>(module, "Engine", py::module_local())
      .def(py::init<const Problem&, const Problem&, bool, py::object, py::object,
                    const std::optional<Scheduling>&, py::object, std::pair<double, double>,
                    py::object>())
      .def("step_scheduled", &step_scheduled)
      .def("blocks",
           [](const BoundEngine& self) { return describe_blocks(self.engine.result().blocks); })
      .def("acknowledge",
           [](BoundEngine& self, std::int64_t slot, const Array<std::int8_t>& outcomes) {
             acknowledge(*self.engine.stages().links, slot, outcomes);
           })
      .def("forget",
           [](BoundEngine& self, Index user) {
             if (user < 0 || user >= self.users()) throw py::value_error("expected a user");
             self.engine.forget(User{user});
           })
      .def("restart", [](BoundEngine& self) { self.engine.restart(); });
}

}  // namespace cobeam::bindings
