// The driver's users are *seats*, which the network's users take in turn.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "tracking/forecast.hpp"

namespace cobeam {

/// A seat's serving transmitters are fixed, so a user can only take a seat of its own class.
struct Seating {
  std::vector<Index> class_of_user, class_of_seat;
  double noise;  // of every seat

  std::vector<Index> seats_per_class() const {
    std::vector<Index> seats(std::ranges::max(class_of_user) + 1);
    for (const Index seat_class : class_of_seat) ++seats[seat_class];
    return seats;
  }
};

/// After construction, no member allocates.
class Seats {
 public:
  explicit Seats(Seating seating)
      : seating_(std::move(seating)),
        user_(seating_.class_of_seat.size(), kNobody),
        seat_(seating_.class_of_user.size(), kNobody),
        renewed_(user_.size()) {}

  Index size() const noexcept { return std::ssize(user_); }
  /// Per seat, its user or kNobody.
  std::span<const Index> users() const noexcept { return user_; }
  bool has_seat(Index user) const noexcept { return seat_[user] != kNobody; }
  /// The share of the subbands that have beams for this seat's user.
  double renewed(Index seat) const noexcept { return renewed_[seat]; }

  void vacate(Index user) noexcept {
    if (has_seat(user)) user_[std::exchange(seat_[user], kNobody)] = kNobody;
  }

  /// Seats these users and no others. Those who have a seat keep it.
  void assign(std::span<const Index> users) noexcept {
    for (const Index seated : user_)
      if (seated != kNobody && std::ranges::find(users, seated) == users.end()) vacate(seated);
    for (const Index user : users) {
      for (Index seat = 0; !has_seat(user); ++seat) {
        if (user_[seat] != kNobody || seating_.class_of_seat[seat] != seating_.class_of_user[user])
          continue;
        user_[seat] = user;
        seat_[user] = seat;
        renewed_[seat] = 0;
      }
    }
  }

  /// To be called after each slot, with the share of the subbands that got new beams.
  void note_renewal(double share) noexcept {
    if (!are_held()) missed_ = slots_ = 0;
    double missed = 0, seated = 0;
    for (Index seat = 0; seat < size(); ++seat) {
      if (user_[seat] == kNobody) continue;
      renewed_[seat] = std::min(renewed_[seat] + share, 1.0);
      missed += 1 - renewed_[seat];
      ++seated;
    }
    missed_ += missed / std::max(seated, 1.0);
    ++slots_;
  }

  /// Where the deadline lets a slot renew only some subbands, a new user has no beams on the rest
  /// for a while. The seats are then held until that loss is small beside the slots that they had.
  bool are_held() const noexcept { return missed_ > kMostMissed * slots_ && slots_ < kLongestHold; }

 private:
  static constexpr double kMostMissed = 0.125, kLongestHold = 64;

  const Seating seating_;
  std::vector<Index> user_, seat_;
  std::vector<double> renewed_;
  double missed_ = 0, slots_ = 0;  // in slots, since the seats were last free to change
};

}  // namespace cobeam
