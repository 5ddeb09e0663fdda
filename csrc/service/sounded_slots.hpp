// The part of the service that takes soundings and acknowledgements, and makes beams from them.
#pragma once

#include "scheduling/scheduler.hpp"
#include "service/admission.hpp"

namespace cobeam {

/// After construction, no member allocates.
class SoundedSlots {
 public:
  /// All must outlive it. Without a `scheduler`, `driver` serves all of the tracker's users.
  SoundedSlots(ChannelTracker& tracker, Driver& driver, Scheduler* scheduler);

  /// The users for whom a precoder needs room.
  Index columns() const noexcept {
    return scheduler_ ? scheduler_->seats() : tracker_.problem().users;
  }

  void observe(const Admitted& sounding, ServiceCounts& counts) noexcept;
  void acknowledge(const Admitted& acknowledgement, ServiceCounts& counts) noexcept;

  /// Reads a request's numbers for the next `step`. False if they are rejected.
  bool take(const Admitted& request, ServiceCounts& counts) noexcept;
  /// Writes the precoder. A scheduler also writes an entry for each of its users.
  cobeam_report step(std::int64_t slot, Nanoseconds due, std::complex<float>* out,
                     std::vector<wire::GrantEntry>& entries) noexcept;

 private:
  void follow(const wire::Header& header) noexcept;
  void forget(Index user) noexcept;

  ChannelTracker& tracker_;
  Driver& driver_;
  Scheduler* const scheduler_;
  const std::unique_ptr<Forecast> forecast_;  // without a scheduler
  Buffer<std::complex<float>> aligned_;       // a copy of a sounding that is not aligned
  std::vector<double> weights_, queues_;
  std::vector<Feedback> feedback_;
  Index data_elements_ = 0;
  // The radio that all this is about, and the latest slots of its soundings and its requests.
  std::uint64_t session_ = 0, sounded_ = 0, requested_ = 0;
};

}  // namespace cobeam
