// The rules of the service's slot: it takes in every sounding and acknowledgement, and answers the
// newest report or request by its deadline. It only counts what happens; Python logs it.
#pragma once

#include "service/sessions.hpp"
#include "service/sounded_slots.hpp"

namespace cobeam {

/// Where answers go. Messages that come together are told apart by their number.
class Transport {
 public:
  /// Room for the next answer, aligned for floats.
  virtual unsigned char* outbox(Index bytes) = 0;
  virtual void send(Index message, Index bytes) = 0;
  /// Whether the newest message has not been written over since it came.
  virtual bool is_intact() = 0;

 protected:
  ~Transport() = default;
};

struct ServiceSettings {
  wire::Description description;
  Nanoseconds deadline;   // for a message that gives none
  bool same_clock;        // as the radio: shared memory, where the file holds the description
  Index largest_payload;  // of the encoder
};

/// After construction it allocates nothing, and throws only what its link or an engine throws.
class Service {
 public:
  /// All must outlive it. One engine answers reports, and another requests, if it takes soundings.
  Service(const ServiceSettings& settings, SlotEngine& reports, SlotEngine* requests,
          ServiceCounts& counts);

  /// Each of `batches` is one message or several, and they are in the order in which they came.
  void serve(std::span<const wire::Bytes> batches, Transport& link);
  /// The next message of any radio is answered, whatever its slot. Any thread may call this.
  void forget_sessions() noexcept { forgets_ = true; }

  /// The most bytes that it asks a link to make room for.
  Index largest_answer() const noexcept;
  ServiceCounts& counts() noexcept { return counts_; }

 private:
  struct Waiting {
    Admitted message;
    Index number;  // of its batch
  };

  void sort_in(const Admitted& message, Index number, Transport& link);
  Waiting take_newest() noexcept;
  bool answer(const Waiting& waiting, Nanoseconds began, Transport& link);
  Nanoseconds due_time(const wire::Header& header, const Session& session,
                       Nanoseconds began) const noexcept;
  bool take_report(const Admitted& report, SlotRequest& request);
  void note_left_out(std::span<const std::uint8_t> left_out) noexcept;

  const ServiceSettings settings_;
  const wire::Description& shape_;
  SlotEngine& reports_;
  std::optional<SoundedSlots> sounded_;
  ServiceCounts& counts_;
  Sessions sessions_;
  std::atomic<bool> forgets_{false};
  std::vector<Waiting> waiting_;
  std::vector<double> weights_;
  std::optional<std::uint64_t> reporter_;           // the session of the last report
  Buffer<std::complex<float>> channel_, precoder_;  // where a message's own cannot be used
};

}  // namespace cobeam
