// Chooses each user's scheme, and learns from acknowledgements how far to trust the expected SINR
// (docs/scheduling.md, "Link adaptation").
//
// A user gets the highest scheme whose need is at most its expected SINR plus its offset, all in
// dB. An acknowledgement moves the offset by
//   step * (decoded - p),
// where p is the chance that the offset, as it now is, gives that block. While the same scheme
// would still be chosen, 1 - p is the *aim*, so that is where the share of lost blocks settles.
// News that is no surprise any more, as when it is late, moves nothing.
//
// How wrong the expected SINR is depends on the age of the latest sounding. So a user has an offset
// for each age. An acknowledgement moves them all, but most those near the age of its block.
//
// A *burst* of losses may have a cause that passes, such as interference. When it ends, a user has
// a *trial* of the offsets that it had before, and goes back to the lowered ones only if that
// fails.
//
// Blocks that have SINR to spare at the top scheme are hardly ever lost. So that the share of all
// blocks meets the target, the aim is the target over the *exposure*: the share that can be lost.
#pragma once

#include <array>
#include <vector>

#include "engine/stages.hpp"
#include "scheduling/mcs.hpp"

namespace cobeam {

/// The age of a user's latest sounding, in so many steps to a sounding period, for two periods.
using AgeStep = int;
inline constexpr AgeStep kAgeStepsPerPeriod = 10, kAgeSteps = 2 * kAgeStepsPerPeriod;

inline AgeStep age_step(double periods) noexcept {
  const double step = periods * kAgeStepsPerPeriod;
  return step >= 0 && step < kAgeSteps ? static_cast<AgeStep>(step) : kAgeSteps - 1;
}

struct LinkSettings {
  Index layers;  // the most users of a grant
  Index resource_blocks;
  bool up_to_256_qam;
  double target_errors;  // the share of blocks
  double max_rate;       // bit/s/Hz; no scheme above it is used, unless all are
};

/// After construction, no member allocates.
class LinkAdapter final : public LinkAdaptation {
 public:
  /// Grants whose acknowledgements can still be used.
  static constexpr Index kRememberedGrants = 512;

  LinkAdapter(Index users, const LinkSettings& settings);

  Index users() const noexcept { return std::ssize(links_); }
  Index layers() const noexcept { return settings_.layers; }
  std::span<const Scheme> table() const noexcept { return table_; }
  /// The SINR in dB that a scheme needs.
  double need_db(int mcs) const noexcept { return need_db_[mcs]; }
  double offset_db(User user, AgeStep age) const noexcept {
    return (links_[user].has_learnt ? links_[user].offsets_db : usual_offsets_db_)[age];
  }

  /// There are at most `layers` links.
  std::span<const Block> grant(std::int64_t slot, std::span<const Link> links,
                               Index data_elements) noexcept override;
  Receipt acknowledge(std::int64_t slot, std::span<const Feedback> feedback) noexcept override;
  /// Earlier grants then no longer refer to that user.
  void forget(User user) override {
    links_[user] = {};
    links_[user].first_grant = grants_;
  }
  void restart() override;

 private:
  using Offsets = std::array<double, kAgeSteps>;
  struct Trust {
    Offsets offsets_db{};
    double step_db = 0;
  };
  struct History : Trust {
    bool has_learnt = false;
    double run = 0;  // how improbable the latest outcomes are, all being alike; below 0 for losses
    std::int64_t blocks = 0;       // that it has been sent
    std::int64_t first_grant = 0;  // that can be this user's

    Trust spare;  // as before the latest losses; in a trial, as after them
    bool is_losing = false;
    std::int64_t trial_after = 0;  // the last block before the trial
    int tries_left = 0;            // above 0 during a trial

    void exchange() noexcept;  // with the spare
    void begin_trial() noexcept;
    bool settles_burst(std::int64_t block, AgeStep age, bool decoded) noexcept;
  };
  struct Noted {
    std::int64_t slot;
    Index users;
  };
  struct Pending {
    User user;
    double sinr_db;  // as expected, without the offset
    AgeStep age;
    int mcs;
    int allowed_mcs;  // the highest for that SINR; `mcs` is lower if that carries the whole queue
    std::int64_t number;  // among its user's blocks
    bool is_answered = false;
  };

  void note_slot(std::int64_t slot) noexcept;
  std::int64_t find(std::int64_t slot) const noexcept;
  double aim() const noexcept;
  double chance(const Pending& sent) const noexcept;
  void learn(const Pending& sent, bool decoded) noexcept;

  const LinkSettings settings_;
  const std::span<const Scheme> table_;
  std::vector<double> need_db_;
  PerUser<History> links_;
  double exposure_ = 1;
  Offsets usual_offsets_db_{};    // with which a new user starts
  std::vector<Noted> noted_;      // a ring, by the number of the grant
  std::vector<Pending> pending_;  // (that ring, layers)
  std::vector<Block> blocks_;     // of the latest grant
  std::int64_t grants_ = 0;
  std::int64_t losses_in_a_row_ = 0;                   // of all users
  std::int64_t first_dropped_ = 1, last_dropped_ = 0;  // the slots of grants that left the ring
};

}  // namespace cobeam
