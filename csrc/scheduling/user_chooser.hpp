// Chooses a slot's users: it draws up a shortlist of the most urgent, has the selector pick among
// them, and remembers what that showed about each (docs/scheduling.md, "Choosing users").
#pragma once

#include <array>

#include "scheduling/layer_table.hpp"
#include "scheduling/link_adapter.hpp"
#include "scheduling/user_selector.hpp"

namespace cobeam {

/// After construction, no member allocates.
class UserChooser {
 public:
  /// `forecaster` and `links` must outlive it.
  UserChooser(Forecaster& forecaster, const LinkAdapter& links, const ServingClasses& classes);

  void forget(User user) noexcept;

  /// `weights` is per user, and 0 for those who do not wait. With `held`, those who have a layer
  /// there are chosen first. The result is valid until the next call.
  std::span<const User> choose(std::int64_t slot, const PerUser<double>& weights,
                               const LayerTable* held);
  /// A forecast for users with the noise of the layers. Its error covers what lies between the
  /// tones.
  void forecast(std::int64_t slot, std::span<const User> users, Forecast& out);

  /// Whether it could be served at all, as far as is known for the last slot in which it waited.
  bool is_covered(User user) const noexcept { return users_[user].usual_rate() != kUncovered; }
  /// Per transmitter: the mean power of a coefficient of this user's link, as far as it is known.
  const double* link_power(User user) const noexcept {
    return &link_power_[number(user) * network_.transmitters()];
  }
  /// The rate that a layer counts for in the choice, at an SINR that acknowledgements have
  /// corrected.
  double worth(double sinr_db) const noexcept {
    return std::clamp(std::log2(1 + from_db(sinr_db - kGapDb)), links_.table().front().efficiency(),
                      top_rate_);
  }
  /// For a user who has just been chosen: the SINR that the driver should find, and the one it did.
  double expected_sinr(User user) const noexcept;
  void note_sinr(User user, double sinr_db) noexcept;

 private:
  static constexpr float kUnknown = 0, kUncovered = -1;

  struct Record {
    std::array<float, kAgeSteps> rate_at_age{};  // as the selector usually finds it
    AgeStep age = 0;
    std::int64_t last_listed = 0;  // the number of the shortlist; 0 for never
    double model_sinr = 0;         // the selector's, when it was last chosen
    double model_bias_db = 0;      // the driver's SINR over that

    float usual_rate() const noexcept { return rate_at_age[age]; }
  };

  void draw_up_shortlist(std::int64_t slot, const PerUser<double>& weights,
                         const LayerTable* held) noexcept;
  void describe_candidates(const PerUser<double>& weights, const LayerTable* held) noexcept;
  void remember(Index place) noexcept;

  const Forecaster& forecaster_;
  const LinkAdapter& links_;
  const Problem& network_;
  const PerUser<Index> class_of_user_;
  const double top_rate_;
  PerUser<Record> users_;
  PerUser<double> gains_;                        // takes a user's noise to that of the layers
  std::vector<double> link_power_, tone_error_;  // (users, transmitters)
  std::vector<std::pair<double, User>> order_;   // scratch: users, each behind its rank

  std::int64_t shortlists_ = 0;
  std::vector<User> shortlist_;  // a user or kNobody in each place
  std::vector<Candidate> candidates_;
  std::vector<Index> samples_;
  std::vector<User> chosen_;
  std::vector<double> power_, deviation_;  // (places, transmitters)
  std::unique_ptr<Forecast> forecast_;
  std::unique_ptr<UserSelector> selector_;
};

}  // namespace cobeam
