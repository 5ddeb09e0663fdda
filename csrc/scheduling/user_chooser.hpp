// Chooses a slot's users: it draws up a shortlist of the most urgent, has the selector pick among
// them, and remembers what that showed about each (docs/scheduling.md, "Choosing users").
#pragma once

#include <array>

#include "scheduling/link_adapter.hpp"
#include "scheduling/seats.hpp"
#include "scheduling/user_selector.hpp"
#include "tracking/channel_tracker.hpp"

namespace cobeam {

/// After construction, no member allocates.
class UserChooser {
 public:
  /// `tracker` and `links` must outlive it.
  UserChooser(ChannelTracker& tracker, const LinkAdapter& links, const Seating& seating,
              Index layers);

  void forget(Index user) noexcept;

  /// `weights` is per user, and 0 for those who do not wait. With `held`, those who have a seat
  /// there are chosen first. The result is valid until the next call.
  std::span<const Index> choose(std::int64_t slot, std::span<const double> weights,
                                const Seats* held) noexcept;
  /// A forecast for users with the noise of the seats. Its error covers what lies between the
  /// tones.
  void forecast(std::int64_t slot, std::span<const Index> users, Forecast& out) noexcept;

  /// Whether it could be served at all, as far as is known for the last slot in which it waited.
  bool is_covered(Index user) const noexcept { return users_[user].usual_rate() != kUncovered; }
  /// Per transmitter: the mean power of a coefficient of this user's link, as far as it is known.
  const double* link_power(Index user) const noexcept {
    return &link_power_[user * network_.transmitters()];
  }
  /// The rate that a layer counts for in the choice, at an SINR that acknowledgements have
  /// corrected.
  double worth(double sinr_db) const noexcept {
    return std::clamp(std::log2(1 + from_db(sinr_db - kGapDb)), links_.table().front().efficiency(),
                      top_rate_);
  }
  /// For a user who has just been chosen: the SINR that the driver should find, and the one it did.
  double expected_sinr(Index user) const noexcept;
  void note_sinr(Index user, double sinr_db) noexcept;

 private:
  static constexpr float kUnknown = 0, kUncovered = -1;

  struct User {
    std::array<float, kAgeSteps> rate_at_age{};  // as the selector usually finds it
    AgeStep age = 0;
    std::int64_t last_listed = 0;  // the number of the shortlist; 0 for never
    double model_sinr = 0;         // the selector's, when it was last chosen
    double model_bias_db = 0;      // the driver's SINR over that

    float usual_rate() const noexcept { return rate_at_age[age]; }
  };

  void draw_up_shortlist(std::int64_t slot, std::span<const double> weights,
                         const Seats* held) noexcept;
  void describe_candidates(std::span<const double> weights, const Seats* held) noexcept;
  void remember(Index place) noexcept;

  ChannelTracker& tracker_;
  const LinkAdapter& links_;
  const Problem& network_;
  const std::vector<Index> class_of_user_;
  const double top_rate_;
  std::vector<User> users_;
  std::vector<double> gains_;                    // per user: takes its noise to that of the seats
  std::vector<double> link_power_, tone_error_;  // (users, transmitters)
  std::vector<std::pair<double, Index>> order_;  // scratch: users, each behind its rank

  std::int64_t shortlists_ = 0;
  std::vector<Index> shortlist_;  // a user or kNobody in each place
  std::vector<Candidate> candidates_;
  std::vector<Index> samples_, chosen_;
  std::vector<double> power_, deviation_;  // (places, transmitters)
  std::unique_ptr<Forecast> forecast_;
  std::unique_ptr<UserSelector> selector_;
};

}  // namespace cobeam
