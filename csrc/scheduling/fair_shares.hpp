// Proportional fairness: a user's weight is its priority over the mean rate of the layers that it
// has had. The weighted sum rate then climbs the sum of priority * log(rate).
#pragma once

#include <algorithm>

#include "model/indices.hpp"

namespace cobeam {

class FairShares {
 public:
  /// The mean is over about `window` slots.
  FairShares(Index users, Index layers, double window)
      : layers_(static_cast<double>(layers)), window_(window), users_(users) {}

  void forget(User user) noexcept { users_[user] = {}; }

  /// Gives a mean to each user who waits for the first time: that of the others who wait.
  template <class Waits>
  void admit(Waits waits) noexcept {
    double waiting = 0, known = 0, sum = 0;
    for (const User k : users_.indices()) {
      if (!waits(k)) continue;
      ++waiting;
      known += users_[k].slots > 0;
      sum += users_[k].mean;
    }
    if (known == waiting) return;
    const double turn = std::max(waiting / layers_, 1.0);  // slots
    for (const User k : users_.indices())
      if (waits(k) && users_[k].slots == 0)
        users_[k] = {known > 0 ? sum / known : kFirstRate / turn, kFirstTurns * turn, 0};
  }

  /// For a user who has been admitted.
  double weight(User user, double priority) const noexcept { return priority / users_[user].mean; }

  /// Counts a slot in which the user waited, and had a layer of this rate or else 0.
  void count(User user, double rate) noexcept {
    Share& own = users_[user];
    own.slots = std::min(own.slots + 1, window_);
    own.mean += (rate - own.mean) / own.slots;
    own.mean = std::max(own.mean, kLeastMean);
    own.credit *= 1 - 1 / window_;
  }

  /// Counts a slot in which it had nothing to send, or could not be reached. That earns it a place
  /// near the front, but not the slots that it missed.
  void count_idle(User user) noexcept {
    Share& own = users_[user];
    if (own.slots == 0 || own.credit >= kMostCredit) return;
    own.credit += 1 / window_;
    own.mean = std::max(own.mean * (1 - 1 / window_), kLeastMean);
  }

 private:
  static constexpr double kFirstRate = 4;  // bit/s/Hz
  // A new user's mean counts as if it came from so many of its turns.
  static constexpr double kFirstTurns = 2;
  static constexpr double kMostCredit = 0.5;  // windows of idle slots
  static constexpr double kLeastMean = 1e-100;

  struct Share {
    double mean = 0;
    double slots = 0;  // behind the mean; 0 until it is admitted
    double credit = 0;
  };

  const double layers_, window_;
  PerUser<Share> users_;
};

}  // namespace cobeam
