#include "bindings/bound_engine.hpp"
#include "service/ring_radio.hpp"

namespace cobeam::bindings {
namespace {

using ByteArray = Array<unsigned char>;

/// For a link that is written in Python. It is made and destroyed with the GIL.
class PythonLink final : public Transport {
 public:
  PythonLink(py::object link, py::list senders)
      : link_(std::move(link)), senders_(std::move(senders)) {}

  unsigned char* outbox(Index bytes) override {
    const py::gil_scoped_acquire acquire;
    outbox_ = link_.attr("outbox")(bytes).cast<ByteArray>();
    if (outbox_.size() < bytes) throw py::value_error("expected room for the answer");
    return outbox_.mutable_data();
  }
  void send(Index message, Index bytes) override {
    const py::gil_scoped_acquire acquire;
    link_.attr("send")(senders_[message], ByteArray(bytes, outbox_.data(), outbox_));
  }
  bool is_intact() override { return true; }

 private:
  const py::object link_;
  const py::list senders_;
  ByteArray outbox_;
};

std::unique_ptr<Service> make_service(const ServiceSettings& settings, BoundEngine& reports,
                                      BoundEngine* requests, ServiceCounts& counts) {
  if ((requests != nullptr) != (settings.description.tones > 0))
    throw py::value_error("expected tones with soundings, and only then");
  return std::make_unique<Service>(settings, reports.engine, requests ? &requests->engine : nullptr,
                                   counts);
}

void serve(Service& service, const py::list& senders, const std::vector<ByteArray>& messages,
           const py::object& link) {
  std::vector<wire::Bytes> batches;
  for (const ByteArray& message : messages) batches.push_back(view(message));
  PythonLink adapter(link, senders);
  const py::gil_scoped_release release;
  service.counts().last_turn.set(Clock{}.now());
  service.serve(batches, adapter);
}

/// Those of the two rings, and of the radio's cells that the service has taken.
using RingCounts = std::array<Array<std::uint64_t>, 3>;

Ring ring(ByteArray& cells, Array<std::uint64_t>& count) {
  return {{cells.mutable_data(), static_cast<std::size_t>(cells.size())}, &count.mutable_at(0)};
}

std::unique_ptr<RingLink> make_ring_link(ByteArray incoming, ByteArray outgoing, RingCounts counts,
                                         std::uint64_t seen, Nanoseconds spin_for) {
  return std::make_unique<RingLink>(ring(incoming, counts[0]), ring(outgoing, counts[1]),
                                    &counts[2].mutable_at(0), seen, spin_for);
}

/// Returns the count of answers that have been seen, and the slots since the last.
py::tuple play_radio(ByteArray outgoing, ByteArray incoming, RingCounts counts, std::uint64_t seen,
                     bool spins, Nanoseconds patience, const std::vector<ByteArray>& cells,
                     const std::vector<Index>& questions_at, const ByteArray& expected,
                     Nanoseconds period, bool ends_at_answer, ByteArray slots,
                     ByteArray precoders) {
  const Ring reports = ring(outgoing, counts[0]), answers = ring(incoming, counts[1]);
  std::vector<PreparedCell> prepared;
  Index count = 0;
  for (const ByteArray& cell : cells) {
    const Index at = questions_at.at(prepared.size());
    if (cell.size() > std::ssize(reports.cell(0)) ||
        cell.size() < std::max<Index>(at, 0) + wire::kUnit)
      throw py::value_error("expected messages that fit a cell");
    prepared.push_back({view(cell), at});
    count += at >= 0;
  }
  if (expected.size() != wire::kUnit) throw py::value_error("expected a header");
  const auto header = wire::read<wire::Header>(view(expected), 0);
  if (count == 0 || period < 1 || header.size < wire::kUnit ||
      header.size > answers.cell(0).size() || slots.size() != count * Index{sizeof(PlayedSlot)} ||
      precoders.size() != count * (header.size - wire::kUnit))
    throw py::value_error("expected a record and a precoder for each slot");
  const std::span played(reinterpret_cast<PlayedSlot*>(slots.mutable_data()), count);
  RingRadio radio(reports, answers, &counts[2].mutable_at(0), seen, spins, patience,
                  {prepared, header, period, ends_at_answer, played, precoders.mutable_data()});
  {
    const py::gil_scoped_release release;
    radio.play();
  }
  return py::make_tuple(radio.seen(), radio.unanswered());
}

template <std::size_t Size, class Value, class Read>
py::dict by_name(const std::array<const char*, Size>& names, const std::array<Value, Size>& values,
                 Read read) {
  py::dict result;
  for (std::size_t i = 0; i < Size; ++i) result[names[i]] = (values[i].*read)();
  return result;
}

std::vector<std::uint64_t> all_of(std::span<const Count> counts) {
  std::vector<std::uint64_t> values;
  for (const Count& count : counts) values.push_back(count.get());
  return values;
}

void bind_counts(py::module_& module) {
  using Counts = ServiceCounts;
  py::class_<Counts> type(module, "ServiceCounts", py::module_local());
  type.def(py::init<>())
      .def_property_readonly("bucket_bounds", [](const Counts&) { return Counts::kBuckets; })
      .def_property_readonly("statuses", [](const Counts& self) { return all_of(self.statuses); })
      .def_property_readonly("buckets", [](const Counts& self) { return all_of(self.buckets); })
      .def_property_readonly(
          "rejected",
          [](const Counts& self) { return by_name(Counts::kReasons, self.rejected, &Count::get); })
      .def_property_readonly(
          "details",
          [](const Counts& self) { return by_name(Counts::kReasons, self.details, &Remark::read); })
      .def_property_readonly(
          "stale_by",
          [](const Counts& self) { return by_name(Counts::kStalenesses, self.stale, &Count::get); })
      .def_property_readonly("last_left_out",
                             [](const Counts& self) { return self.last_left_out.read(); })
      .def("reject", [](Counts& self, const std::string& reason, const std::string& detail) {
        const auto found = std::ranges::find(Counts::kReasons, reason);
        if (found == Counts::kReasons.end()) throw py::value_error("expected a reason");
        self.reject(Counts::Reason(found - Counts::kReasons.begin()), "%s", detail.c_str());
      });
  for (const auto& [name, count] : {std::pair{"nanoseconds", &Counts::nanoseconds},
                                    {"stale_subbands", &Counts::stale_subbands},
                                    {"users", &Counts::users},
                                    {"left_out", &Counts::left_out},
                                    {"session", &Counts::session},
                                    {"sessions", &Counts::sessions},
                                    {"interleaved", &Counts::interleaved},
                                    {"soundings", &Counts::soundings},
                                    {"calibrations", &Counts::calibrations},
                                    {"acknowledgements", &Counts::acknowledgements},
                                    {"unsounded", &Counts::unsounded},
                                    {"last_turn", &Counts::last_turn}})
    type.def_property_readonly(
        name, [member = count](const Counts& self) { return (self.*member).get(); });
}

}  // namespace

void bind_service(py::module_& module) {
  bind_counts(module);
  py::class_<wire::Description>(module, "Description", py::module_local())
      .def(py::init<Index, Index, Index, Index, Index, Index, Index>());
  py::class_<ServiceSettings>(module, "ServiceSettings", py::module_local())
      .def(py::init<wire::Description, Nanoseconds, bool, Index>());
  py::class_<Service>(module, "Service", py::module_local())
      .def(py::init(&make_service), py::keep_alive<1, 3>(), py::keep_alive<1, 4>(),
           py::keep_alive<1, 5>())
      .def("serve", &serve)
      .def("forget_sessions", &Service::forget_sessions);
  py::class_<RingLink>(module, "RingLink", py::module_local())
      .def(py::init(&make_ring_link), py::keep_alive<1, 2>(), py::keep_alive<1, 3>())
      .def("run",
           [](RingLink& self, Service& service, Nanoseconds until) {
             if (service.largest_answer() > self.answer_room())
               throw py::value_error("expected cells that hold every answer");
             const py::gil_scoped_release release;
             self.run(service, until);
           })
      .def("stop", &RingLink::stop)
      .def_property_readonly("last_message", &RingLink::last_message);
  module.def("play_radio", &play_radio);
}

}  // namespace cobeam::bindings
