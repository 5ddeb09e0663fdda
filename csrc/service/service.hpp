// The rules of the service's slot: it takes in every sounding and acknowledgement, and answers the
// newest report or request by its deadline. It only counts what happens; Python logs it.
#pragma once

#include "runtime/packer.h"
#include "service/sessions.hpp"
#include "service/sounded_slots.hpp"

namespace cobeam {

/// Where answers go. Messages that come together are told apart by their number.
class Link {
 public:
  /// Room for the next answer, aligned for floats.
  virtual unsigned char* outbox(Index bytes) = 0;
  virtual void send(Index message, Index bytes) = 0;
  /// Whether the newest message has not been written over since it came.
  virtual bool is_intact() = 0;

 protected:
  ~Link() = default;
};

/// The controller of the reports, which may be written in Python.
class ReportDriver {
 public:
  virtual ~ReportDriver() = default;
  virtual cobeam_report step(const cobeam_request& request) = 0;
  virtual std::span<const std::uint8_t> left_out() const noexcept = 0;
};

struct ServiceSettings {
  wire::Description description;
  Nanoseconds deadline;   // for a message that gives none
  bool same_clock;        // as the radio: shared memory, where the file holds the description
  Index largest_payload;  // of the packer
};

/// After construction it allocates nothing, and throws only what its link or its driver throws.
class Service {
 public:
  /// All must outlive it. `sounded` is null if it takes no soundings, and `packer` if it has no
  /// encoding.
  Service(const ServiceSettings& settings, ReportDriver& driver, SoundedSlots* sounded,
          const cobeam_packer* packer, ServiceCounts& counts);

  /// Each of `batches` is one message or several, and they are in the order in which they came.
  void serve(std::span<const wire::Bytes> batches, Link& link);
  /// The next message of any radio is answered, whatever its slot. Any thread may call this.
  void forget_sessions() noexcept { forgets_ = true; }

  /// The most bytes that it asks a link to make room for.
  Index largest_answer() const noexcept;
  ServiceCounts& counts() noexcept { return counts_; }
  Clock clock;

 private:
  struct Waiting {
    Admitted message;
    Index number;  // of its batch
  };

  void sort_in(const Admitted& message, Index number, Link& link);
  Waiting take_newest() noexcept;
  bool answer(const Waiting& waiting, Nanoseconds began, Link& link);
  Nanoseconds due_time(const wire::Header& header, const Session& session,
                       Nanoseconds began) const noexcept;
  bool take_weights(const Admitted& report) noexcept;
  cobeam_report step_report(const Admitted& report, Nanoseconds due, std::complex<float>* out);
  bool encode(std::uint64_t slot, Index users, unsigned char* payload, Index& bytes) noexcept;
  void note_left_out(Index users) noexcept;

  const ServiceSettings settings_;
  const wire::Description& shape_;
  ReportDriver& driver_;
  SoundedSlots* const sounded_;
  const cobeam_packer* const packer_;
  ServiceCounts& counts_;
  Sessions sessions_;
  std::atomic<bool> forgets_{false};
  std::vector<Waiting> waiting_;
  std::vector<double> weights_;
  std::vector<wire::GrantEntry> entries_;
  Buffer<std::complex<float>> channel_, precoder_;  // where a message's own cannot be used
  Cost packing_, wrapping_up_;
};

}  // namespace cobeam
