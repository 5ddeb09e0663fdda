#include <pybind11/stl.h>

#include "bindings/bound_scheduler.hpp"
#include "service/ring_radio.hpp"

namespace cobeam::bindings {
namespace {

using ByteArray = Array<unsigned char>;

class CompiledReportDriver final : public ReportDriver {
 public:
  explicit CompiledReportDriver(Driver& driver) : driver_(driver) {}
  cobeam_report step(const cobeam_request& request) override { return driver_.step(request); }
  std::span<const std::uint8_t> left_out() const noexcept override { return driver_.left_out(); }

 private:
  Driver& driver_;
};

/// For a driver that is written in Python, and so takes the GIL.
class PythonReportDriver final : public ReportDriver {
 public:
  PythonReportDriver(py::handle driver, const wire::Description& shape)
      : driver_(driver),
        channel_{shape.subbands, shape.users, shape.rx, shape.antennas},
        precoder_{shape.subbands, shape.antennas, shape.users, shape.streams},
        left_out_(shape.users) {
    if (shape.rx > 0) return;
    channel_.erase(channel_.begin() + 2);
    precoder_.pop_back();
  }

  cobeam_report step(const cobeam_request& request) override {
    using Entry = std::complex<float>;
    const py::gil_scoped_acquire acquire;
    const py::object report = driver_.attr("step")(
        Array<Entry>(channel_, static_cast<const Entry*>(request.h), driver_),
        Array<double>(std::ssize(left_out_), request.weights),
        Array<Entry>(precoder_, static_cast<Entry*>(request.out), driver_), request.due, false);
    const auto users = report.attr("left_out").cast<std::vector<std::size_t>>();
    std::ranges::fill(left_out_, 0);
    for (const std::size_t user : users) left_out_.at(user) = 1;
    return {report.attr("status").cast<int>(), 0, report.attr("finished").cast<Nanoseconds>(),
            report.attr("stale_subbands").cast<Index>(), static_cast<int>(users.size())};
  }
  std::span<const std::uint8_t> left_out() const noexcept override { return left_out_; }

 private:
  const py::handle driver_;
  std::vector<Index> channel_, precoder_;
  std::vector<std::uint8_t> left_out_;
};

/// For a link that is written in Python. It is made and destroyed with the GIL.
class PythonLink final : public Link {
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

std::unique_ptr<SoundedSlots> make_sounded_slots(SharedTracker& shared, BoundDriver& driver,
                                                 BoundScheduler* scheduler) {
  const Problem& problem = shared.tracker.problem();
  driver.check_shape(problem, scheduler ? scheduler->scheduler.seats() : problem.users);
  return std::make_unique<SoundedSlots>(shared.tracker, driver.driver,
                                        scheduler ? &scheduler->scheduler : nullptr);
}

/// Python keeps all that it refers to alive.
class BoundService {
 public:
  BoundService(const ServiceSettings& settings, py::handle driver, SoundedSlots* sounded,
               const std::optional<py::capsule>& packer, ServiceCounts& counts, py::object clock)
      : clock_(std::move(clock)),
        driver_(adapted(driver, settings.description)),
        service(settings, *driver_, sounded,
                packer ? packer->get_pointer<cobeam_packer>() : nullptr, counts) {
    if ((sounded != nullptr) != (settings.description.tones > 0))
      throw py::value_error("expected tones with soundings, and only then");
    if (!clock_.is_none()) service.clock = {&read_clock, this};
  }

  void serve(const py::list& senders, const std::vector<ByteArray>& messages,
             const py::object& link) {
    std::vector<wire::Bytes> batches;
    for (const ByteArray& message : messages) batches.push_back(view(message));
    PythonLink adapter(link, senders);
    const py::gil_scoped_release release;
    service.counts().last_turn.set(Clock{}.now());
    service.serve(batches, adapter);
  }

 private:
  static std::unique_ptr<ReportDriver> adapted(py::handle driver, const wire::Description& shape) {
    if (!py::isinstance<BoundDriver>(driver))
      return std::make_unique<PythonReportDriver>(driver, shape);
    return std::make_unique<CompiledReportDriver>(driver.cast<BoundDriver&>().driver);
  }

  static Nanoseconds read_clock(void* self) {
    const py::gil_scoped_acquire acquire;
    return static_cast<BoundService*>(self)->clock_().cast<Nanoseconds>();
  }

  const py::object clock_;
  const std::unique_ptr<ReportDriver> driver_;

 public:
  Service service;
};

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
  py::class_<SoundedSlots>(module, "SoundedSlots", py::module_local())
      .def(py::init(&make_sounded_slots), py::keep_alive<1, 2>(), py::keep_alive<1, 3>(),
           py::keep_alive<1, 4>());
  py::class_<BoundService>(module, "Service", py::module_local())
      .def(py::init<const ServiceSettings&, py::handle, SoundedSlots*,
                    const std::optional<py::capsule>&, ServiceCounts&, py::object>(),
           py::keep_alive<1, 3>(), py::keep_alive<1, 4>(), py::keep_alive<1, 6>())
      .def("serve", &BoundService::serve)
      .def("forget_sessions", [](BoundService& self) { self.service.forget_sessions(); });
  py::class_<RingLink>(module, "RingLink", py::module_local())
      .def(py::init(&make_ring_link), py::keep_alive<1, 2>(), py::keep_alive<1, 3>())
      .def("run",
           [](RingLink& self, BoundService& bound, Nanoseconds until) {
             if (bound.service.largest_answer() > self.answer_room())
               throw py::value_error("expected cells that hold every answer");
             const py::gil_scoped_release release;
             self.run(bound.service, until);
           })
      .def("stop", &RingLink::stop)
      .def_property_readonly("last_message", &RingLink::last_message);
  module.def("play_radio", &play_radio);
}

}  // namespace cobeam::bindings
