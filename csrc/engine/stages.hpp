// The stages of a slot, in the order in which `SlotEngine` calls them:
//   forecaster -> user selection -> precoder -> link adaptation -> encoder
// During a slot no compiled stage allocates, locks or throws. One that calls Python may.
#pragma once

#include <optional>

#include "beamforming/method.hpp"

namespace cobeam {

class Stage {
 public:
  virtual ~Stage() = default;
  /// Makes a user one that was never heard.
  virtual void forget(User) {}
  /// Forgets all that was learnt from earlier slots, beyond what `forget` does for each user.
  virtual void restart() {}
};

// The forecaster.

/// What some users sounded in one slot, on the subbands from `first` to `end`.
struct Sounding {
  std::int64_t slot;
  Channel h;  // (subbands, tones, users, rx, antennas)
  std::span<const User> users;
  Index first, end;
};

/// The downlink over the uplink in one slot.
struct Calibration {
  static constexpr float kRange = 1e6f;  // the largest magnitude, and 1 over the least

  std::int64_t slot;
  const unsigned char* factors;  // complex floats, which need not be aligned
  bool has_tones;                // (subbands, tones, antennas), and otherwise (antennas)
};

/// Unless it is taken, nothing changes.
enum class Calibrated { kTaken, kOutdated, kOutOfRange };

/// The channel that is expected in one slot. Each of its *columns* holds a user, or zeros.
class Forecast : public ChannelSource {
 public:
  virtual ~Forecast() = default;
  /// With a user or kNobody for each column. A user's channel is multiplied by its gain.
  virtual void renew(std::int64_t slot, std::span<const User> users,
                     std::optional<UserValues> gains) = 0;
  /// Says that its channel will not be read again before it is renewed.
  virtual void release() noexcept {}

  std::vector<double> error;        // (columns, transmitters): the variance of each entry's error
  std::vector<double> phase_error;  // per transmitter, in radians rms; empty for none

  const double* phase_error_or_null() const noexcept {
    return phase_error.empty() ? nullptr : phase_error.data();
  }
};

class Forecaster : public Stage {
 public:
  explicit Forecaster(const Problem& problem) : problem_(problem), everybody_(problem.users) {
    for (const User user : everybody_.indices()) everybody_[user] = user;
  }
  const Problem& problem() const noexcept { return problem_; }
  std::span<const User> everybody() const noexcept { return everybody_; }

  /// Takes in a sounding, and returns how many of its users' were of use.
  virtual Index observe(const Sounding& sounding) = 0;
  /// From then on, soundings are of the uplink.
  virtual Calibrated calibrate(const Calibration& calibration) = 0;
  /// The sounding periods from a user's latest sounding to that slot, if it has had one.
  virtual std::optional<double> age(User user, std::int64_t slot) const noexcept = 0;
  /// At set-up.
  virtual std::unique_ptr<Forecast> make_forecast(Index columns) = 0;

 protected:
  const Problem problem_;

 private:
  PerUser<User> everybody_;
};

// User selection and link adaptation, which make a scheduler together.

/// What the stack asks of one slot.
struct Demand {
  std::int64_t slot = 0;
  std::optional<UserValues> weights;  // or priorities; finite and not negative; by default all 1
  std::optional<UserValues> queues;   // bits; by default there is no end to them
  Index data_elements = 0;            // of a resource block

  double queue(User user) const noexcept { return queues ? (*queues)[user] : kInfinity; }
};

/// Who has each of the precoder's layers.
struct Assignment {
  PerLayer<User> users;      // or kNobody
  PerLayer<double> weights;  // 0 for nobody
  PerLayer<double> covered;  // the share of the subbands that already have beams for that user
};

/// A layer that has beams.
struct Link {
  User user;
  Layer layer;
  double sinr_db;  // as the precoder expects it
  double age;      // of the latest sounding, in sounding periods
  double queue;    // bits, which may be infinite
};

/// The transport block that one user is sent in one slot.
struct Block {
  User user;
  Layer layer;
  int mcs;
  std::int64_t bits;
  double efficiency;  // bit/s/Hz
  double sinr_db;     // that the scheme was chosen for
};

class UserSelection : public Stage {
 public:
  /// The result is valid until the next call.
  virtual const Assignment& choose(const Demand& demand) = 0;
  /// If anybody was chosen: renews the forecast of the layers, and says what has changed.
  virtual Handover hand_over(std::int64_t slot, Forecast& forecast) = 0;
  /// What came of the choice. `renewed` is the share of the subbands that got new beams.
  virtual void learn(double renewed, std::span<const Link> links,
                     std::span<const Block> blocks) noexcept = 0;
};

enum class Feedback : std::int8_t { kMissing = -1, kLost = 0, kDecoded = 1 };

struct Acknowledgement {
  std::int64_t slot;
  std::span<const Feedback> feedback;  // in the order of that slot's blocks
};

struct Receipt {
  enum { kTaken, kTooOld, kUnknownSlot, kWrongCount } outcome;
  Index blocks = 0;  // of that slot's grant
};

class LinkAdaptation : public Stage {
 public:
  /// A block for each link that could carry one, in their order; valid until the next call.
  virtual std::span<const Block> grant(std::int64_t slot, std::span<const Link> links,
                                       Index data_elements) noexcept = 0;
  /// Only the first feedback for each block counts.
  virtual Receipt acknowledge(std::int64_t slot, std::span<const Feedback> feedback) noexcept = 0;
};

// The precoder.

/// The first four are `cobeam.Status`, and their numbers are on the wire.
enum class Status { kConverged, kCutShort, kLate, kFallback, kUplink = -2, kSkipped = -1 };

/// The channel of the precoder's users, as an array unless it has a source.
struct KnownChannel {
  Channel h;
  const ChannelSource* source = nullptr;
  const double* error = nullptr;        // as a forecast's, if it is one
  const double* phase_error = nullptr;  // likewise
};

struct PrecodingRequest {
  KnownChannel channel;
  const double* weights;  // null for all ones
  Precoder out;
  Deadline first, later;    // for the first iteration, and for the others
  bool wants_rates = true;  // otherwise those of subbands that keep their beams are estimates
  std::optional<Handover> handover = {};
  KernelTimes* profile = nullptr;  // to add to
};

/// Its spans have a value for each of the precoder's users, and are valid until the next slot.
struct PrecodingReport {
  Status status = Status::kConverged;  // never kLate, which the engine decides
  Index iterations = 0;
  Index stale_subbands = 0;  // that kept an earlier slot's beams
  std::span<const double> rates = {};
  std::span<const std::uint8_t> left_out = {};  // because their channel was not finite
};

class Precoding : public Stage {
 public:
  /// With a scheduler, it has a user of one stream for each layer.
  virtual const Problem& problem() const noexcept = 0;
  /// Otherwise it must be given an array.
  virtual bool reads_sources() const noexcept = 0;
  /// Writes a feasible precoder.
  virtual PrecodingReport step(const PrecodingRequest& request) = 0;
};

// The encoder.

/// Room for the fronthaul's messages, and how much of it they have taken.
struct Payload {
  unsigned char* data;
  Index room, size = 0;
  const char* refusal = nullptr;

  /// The next `bytes` bytes, or null with a refusal.
  unsigned char* extend(Index bytes) noexcept {
    if (bytes > room - size) refusal = "the messages do not fit the room for an answer";
    if (refusal) return nullptr;
    size += bytes;
    return data + size - bytes;
  }
};

class Encoder : public Stage {
 public:
  /// Fills the payload from a precoder of so many users, who may be none, or gives it a refusal.
  virtual void encode(Channel precoder, Index users, std::uint64_t slot, Payload& payload) = 0;
};

}  // namespace cobeam
