// Consecutive slots for an engine, prepared so that the slot clock can play them without the GIL.
#include <map>

#include "bindings/bound_engine.hpp"
#include "runtime/paced_slots.h"

namespace cobeam::bindings {
namespace {

/// `RECORD` of cobeam.realtime.slot_loop. The first two count from the slot's scheduled start.
struct SlotRecord {
  Nanoseconds woke, finished;
  std::int64_t status, iterations, stale_subbands;
  StageTimes stages;
  KernelTimes kernels;
};

class SlotBatch {
 public:
  using Arrival = std::tuple<std::int64_t, py::array, std::vector<User>, Index, Index>;
  using Measured = std::pair<std::int64_t, Factors>;
  using Outcomes = std::pair<std::int64_t, Array<std::int8_t>>;

  /// The arguments are those of `SlotLoop.play`. A slot is due `allowed` after its start, unless
  /// that is absent, and is skipped if it cannot begin within `period`.
  SlotBatch(BoundEngine& engine, std::int64_t first_slot, std::optional<py::array> channels,
            std::vector<std::vector<Arrival>> arrivals, std::map<Index, Measured> calibrations,
            std::vector<Outcomes> outcomes, PerUserArray weights, PerUserArray queues,
            Index data_elements, std::optional<std::vector<Nanoseconds>> allowed,
            std::vector<bool> lost, Nanoseconds period, bool profiles, py::array precoders,
            Array<std::int64_t> records, std::optional<Array<unsigned char>> payload)
      : engine_(engine),
        kept_alive_(py::make_tuple(channels, weights, queues, precoders, records, payload)),
        arrivals_(std::move(arrivals)),
        calibrations_(std::move(calibrations)),
        outcomes_(std::move(outcomes)),
        lost_(std::move(lost)),
        allowed_(std::move(allowed)),
        period_(period),
        profiles_(profiles),
        records_(reinterpret_cast<SlotRecord*>(records.mutable_data())),
        slots_{this, std::ssize(lost_), &play} {
    const Problem& layers = engine.layers();
    const Forecaster* forecaster = engine.engine.stages().forecaster;
    const Index count = slots_.count;
    if (std::ssize(arrivals_) != count || (allowed_ && std::ssize(*allowed_) != count) ||
        records.nbytes() != count * Index{sizeof(SlotRecord)} ||
        channels.has_value() == !!forecaster)
      throw py::value_error("expected channels or a forecaster, and a row for each slot");
    first_ = {.demand = {first_slot, per_user(weights, engine.users()),
                         per_user(queues, engine.users()), data_elements},
              .out = {precoders.mutable_data(),
                      complex_view(precoders, count * layers.subbands * layers.precoder_entries())
                          .is_double},
              .is_uplink = data_elements == 0};
    if (channels)
      first_.channel = {
          complex_view(*channels, count * layers.subbands * layers.channel_entries())};
    if (payload) first_.payload = {payload->mutable_data(), payload->size()};
    if (!outcomes_.empty() && !engine.engine.stages().links)
      throw py::value_error("expected no acknowledgements");
    for (const auto& [slot, decoded] : outcomes_)
      acknowledgements_.push_back({slot, feedback_in(decoded)});
    calibration_of_row_.resize(count);
    for (const auto& [row, measured] : calibrations_) {
      if (!forecaster) throw py::value_error("expected no calibrations");
      calibration_of_row_.at(row) =
          checked_calibration(forecaster->problem(), measured.first, measured.second);
    }
    for (const auto& of_slot : arrivals_) {
      soundings_.emplace_back();
      if (!forecaster && !of_slot.empty()) throw py::value_error("expected no soundings");
      for (const auto& [slot, h, users, first, end] : of_slot)
        soundings_.back().push_back(
            checked_sounding(forecaster->problem(), slot, h, users, first, end));
    }
  }

  py::capsule capsule() { return py::capsule(&slots_, COBEAM_SLOTS_CAPSULE); }

  void rethrow() {
    engine_.rethrow();
    if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
  }

 private:
  static std::int64_t play(void* batch, std::int64_t row, Nanoseconds start,
                           Nanoseconds woke) noexcept {
    auto& self = *static_cast<SlotBatch*>(batch);
    try {
      return self.play_row(row, start, woke);
    } catch (...) {
      self.error_ = std::current_exception();
      return -1;
    }
  }

  Nanoseconds play_row(Index row, Nanoseconds start, Nanoseconds woke) {
    const Problem& layers = engine_.layers();
    SlotRecord& record = records_[row];
    record.woke = record.finished = woke - start;
    record.status = number(first_.is_uplink ? Status::kUplink : Status::kSkipped);
    if (lost_[row]) return woke;
    SlotRequest request = first_;
    request.demand.slot += row;
    request.soundings = soundings_[row];
    request.calibration = calibration_of_row_[row];
    if (row == 0) request.acknowledgements = acknowledgements_;
    if (request.channel)
      request.channel->h = first_.channel->h.from(row * layers.subbands * layers.channel_entries());
    request.out = first_.out.from(row * layers.subbands * layers.precoder_entries());
    request.began = woke;
    if (allowed_) {
      request.due = start + (*allowed_)[row];
      request.expires = start + period_;
    }
    if (profiles_) request.profile = &record.kernels;
    engine_.engine.run(request);
    const SlotResult& result = engine_.engine.close();
    record.finished = result.finished - start;
    record.status = number(result.status);
    record.iterations = result.precoding.iterations;
    record.stale_subbands = result.precoding.stale_subbands;
    record.stages = result.times;
    return result.finished;
  }

  BoundEngine& engine_;
  const py::tuple kept_alive_;
  const std::vector<std::vector<Arrival>> arrivals_;
  const std::map<Index, Measured> calibrations_;  // by the row in which they arrive
  const std::vector<Outcomes> outcomes_;
  const std::vector<bool> lost_;
  const std::optional<std::vector<Nanoseconds>> allowed_;
  const Nanoseconds period_;
  const bool profiles_;
  SlotRecord* const records_;
  cobeam_slots slots_;
  SlotRequest first_;
  std::vector<std::vector<Sounding>> soundings_;
  std::vector<std::optional<Calibration>> calibration_of_row_;
  std::vector<Acknowledgement> acknowledgements_;  // of the first slot
  std::exception_ptr error_;
};

}  // namespace

void bind_slot_batch(py::module_& module) {
  py::class_<SlotBatch>(module, "SlotBatch", py::module_local())
      .def(py::init<BoundEngine&, std::int64_t, std::optional<py::array>,
                    std::vector<std::vector<SlotBatch::Arrival>>,
                    std::map<Index, SlotBatch::Measured>, std::vector<SlotBatch::Outcomes>,
                    PerUserArray, PerUserArray, Index, std::optional<std::vector<Nanoseconds>>,
                    std::vector<bool>, Nanoseconds, bool, py::array, Array<std::int64_t>,
                    std::optional<Array<unsigned char>>>(),
           py::keep_alive<1, 2>())
      .def("capsule", &SlotBatch::capsule)
      .def("rethrow", &SlotBatch::rethrow);
}

}  // namespace cobeam::bindings
