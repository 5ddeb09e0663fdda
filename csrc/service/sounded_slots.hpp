// The part of the service that hands requests to their engine, and all that it learns from.
#pragma once

#include "engine/slot_engine.hpp"
#include "service/admission.hpp"

namespace cobeam {

/// After construction, no member allocates.
class SoundedSlots {
 public:
  /// The engine has a forecaster, and must outlive it.
  explicit SoundedSlots(SlotEngine& engine);

  SlotEngine& engine() noexcept { return engine_; }
  /// The users for whom a precoder needs room.
  Index columns() const noexcept { return engine_.stages().precoder->problem().users; }

  void observe(const Admitted& sounding, ServiceCounts& counts);
  void calibrate(const Admitted& calibration, ServiceCounts& counts);
  void acknowledge(const Admitted& acknowledgement, ServiceCounts& counts) noexcept;
  /// Reads a request's numbers, which are valid until the next. False if they are rejected.
  bool take(const Admitted& request, Demand& demand, ServiceCounts& counts);

 private:
  void follow(const wire::Header& header);

  SlotEngine& engine_;
  Forecaster& forecaster_;
  Buffer<std::complex<float>> aligned_;  // a copy of a sounding that is not aligned
  std::vector<double> weights_, queues_;
  std::vector<Feedback> feedback_;
  // The radio that all this is about, and the latest slots of its soundings and its requests.
  std::uint64_t session_ = 0, sounded_ = 0, requested_ = 0;
};

}  // namespace cobeam
