#include "bindings/bound_scheduler.hpp"

namespace cobeam::bindings {
namespace {

using PerUser = std::optional<Array<double>>;

const double* per_user(const PerUser& values, Index users) {
  if (values && values->size() != users) throw py::value_error("expected a number per user");
  return values ? values->data() : nullptr;
}

/// The users, their schemes, those schemes' efficiency, the bits of their blocks, and their SINR.
py::tuple describe_grant(const LinkAdapter& links, std::span<const Transmission> grant) {
  const auto column = [&](auto of) {
    Array<decltype(of(grant[0]))> values(std::ssize(grant));
    std::ranges::transform(grant, values.mutable_data(), of);
    return values;
  };
  return py::make_tuple(
      column([](const Transmission& sent) { return std::int64_t{sent.user}; }),
      column([](const Transmission& sent) { return std::int64_t{sent.mcs}; }),
      column([&](const Transmission& sent) { return links.table()[sent.mcs].efficiency(); }),
      column([](const Transmission& sent) { return sent.block_bits; }),
      column([&](const Transmission& sent) { return links.corrected_db(sent); }));
}

py::tuple step_scheduler(BoundScheduler& self, BoundDriver& driver, std::int64_t slot,
                         const PerUser& priorities, const PerUser& queues, Index data_elements,
                         std::optional<Nanoseconds> due) {
  self.check(driver);
  const Problem& problem = self.problem();
  const SlotRequest request{slot, per_user(priorities, problem.users),
                            per_user(queues, problem.users), data_elements, due.value_or(kNever)};
  py::array room = self.precoders.take();
  auto* const out = static_cast<std::complex<float>*>(room.mutable_data());
  const Grant* grant;
  {
    const py::gil_scoped_release release;
    grant = &self.scheduler.step(driver.driver, request, out);
  }
  driver.rethrow();
  const py::array precoder(
      room.dtype(), {problem.subbands, problem.antennas(), std::ssize(grant->sent)}, out, room);
  return py::make_tuple(describe_grant(self.scheduler.links(), grant->sent), precoder,
                        grant->report.status, grant->report.stale_subbands, grant->chosen_at,
                        grant->report.finished);
}

/// For users whom the caller has chosen itself.
py::tuple grant_users(LinkAdapter& self, std::int64_t slot, const std::vector<Index>& users,
                      const std::vector<double>& sinr_db, const std::vector<double>& ages,
                      const std::vector<double>& queues, Index data_elements) {
  const auto is_known = [&](Index k) { return k >= 0 && k < self.users(); };
  if (std::ssize(users) > self.layers() || sinr_db.size() != users.size() ||
      ages.size() != users.size() || queues.size() != users.size() ||
      !std::ranges::all_of(users, is_known))
    throw py::value_error(
        "expected at most a user for each layer, with an SINR, an age and a queue");
  std::vector<Transmission> grant;
  for (std::size_t i = 0; i < users.size(); ++i)
    grant.push_back(self.choose(users[i], sinr_db[i], age_step(ages[i]), queues[i], data_elements));
  self.note(slot, grant);
  return describe_grant(self, grant);
}

void acknowledge(LinkAdapter& self, std::int64_t slot, const Array<std::int8_t>& outcomes) {
  const std::span feedback(reinterpret_cast<const Feedback*>(outcomes.data()), outcomes.size());
  const LinkAdapter::Receipt receipt = self.acknowledge(slot, feedback);
  if (receipt == LinkAdapter::Receipt::kUnknownSlot)
    throw py::value_error("slot " + std::to_string(slot) + " has no grant to acknowledge");
  if (receipt == LinkAdapter::Receipt::kWrongCount)
    throw py::value_error("decoded must have an entry for each of the " +
                          std::to_string(self.granted_users(slot)) + " users of slot " +
                          std::to_string(slot) + "'s grant, got " +
                          std::to_string(feedback.size()));
}

}  // namespace

void bind_scheduler(py::module_& module) {
  module.attr("GAP_DB") = kGapDb;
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
      .def(py::init<Index, Index, bool, double>());
  py::class_<Seating>(module, "Seating", py::module_local())
      .def(py::init<std::vector<Index>, std::vector<Index>, double>());

  py::class_<LinkAdapter>(module, "LinkAdapter", py::module_local())
      .def(py::init<Index, const LinkSettings&>())
      .def("grant", &grant_users)
      .def("acknowledge", &acknowledge);

  py::class_<BoundScheduler>(module, "Scheduler", py::module_local())
      .def(py::init<std::shared_ptr<SharedTracker>, const Seating&, const LinkSettings&, double>())
      .def("step", &step_scheduler)
      .def("acknowledge",
           [](BoundScheduler& self, std::int64_t slot, const Array<std::int8_t>& outcomes) {
             acknowledge(self.scheduler.links(), slot, outcomes);
           })
      .def("forget", [](BoundScheduler& self, Index user) {
        if (user < 0 || user >= self.problem().users) throw py::value_error("expected a user");
        self.scheduler.forget(user);
      });
}

}  // namespace cobeam::bindings
