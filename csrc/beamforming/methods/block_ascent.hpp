// WMMSE by block coordinate ascent: each transmitter's block is solved exactly, under its own
// power multiplier, so every iterate is feasible and none is worse than the one before.
//
// With the receivers fixed, a sync group minimises ||T - G V||^2 plus the penalties, where G has a
// row for each mode of each user, weighted by the root of its interference price.
#pragma once

#include "beamforming/method.hpp"
#include "kernels/rates.hpp"

namespace cobeam {

/// Inside, noise and every budget are 1. After construction, no member allocates.
class BlockAscent {
 public:
  BlockAscent(const Problem& problem, double headroom);

  void read(const Slot& slot) noexcept;
  /// Takes the method's best precoder as its beams. `undo` swaps the earlier ones back in.
  void adopt(Method& method) noexcept;
  void adopt(Channel precoder) noexcept;
  void undo() noexcept { v_.swap(other_); }
  /// Takes users of weight 0 out of the beams and the answer.
  void silence(std::span<const double> weights) noexcept;
  void write(Precoder out) const noexcept;

  /// Brings `answer` up to date, and returns its objective. It must come before each `ascend`.
  double score(std::span<const double> weights) noexcept;
  const Answer& answer() const noexcept { return answer_; }

  /// Updates every group, while `reserve` nanoseconds remain. False if cut short.
  bool ascend(std::span<const double> weights, const Deadline& deadline, double reserve) noexcept;

  /// The most that any feasible move would gain to first order, in the units of the objective, as
  /// the last `ascend` found it before it moved. It is 0 at a stationary point without penalties.
  double stationarity_gap() const noexcept { return gap_; }

  /// The norm of what transmitter b sends one user.
  double link_norm(Index b, Index user) const noexcept;

  /// Nats, summed over subbands, per unit of the norm of a transmitter's beams and of a link's.
  /// An infinite one leaves the transmitter as it is.
  std::vector<double> station_penalty;
  double link_penalty = 0;

 private:
  /// A group's beams fill the first columns of v_, for the users that it serves.
  struct Members {
    std::vector<Index> transmitters, users;
    std::vector<AntennaRun> runs;
    std::vector<Index> place;  // of each user among `users`, or -1
  };

  template <class Visit>
  void for_each_weight(Visit visit) const noexcept;
  Index columns(const Members& group) const noexcept { return std::ssize(group.users) * streams_; }
  Index rank(Index b) const noexcept { return std::min(problem_.antennas(b), rows_); }
  /// Where a transmitter's part of one subband starts, in an array of `length` per antenna.
  Index offset(Index b, Index f, Index length) const noexcept {
    return (f * antennas_ + problem_.first_antenna[b]) * length;
  }

  void receive(const Members& group) noexcept;
  void count_received(const Members& group, double sign) noexcept;
  void fix_receivers(const Members& group, std::span<const double> weights) noexcept;
  double first_order_gain(const Members& group, Index b) noexcept;
  void add_up_power() noexcept;
  void find_basis(Index b, Index f) noexcept;
  void project(const Members& group, Index b) noexcept;
  double find_multiplier(const Members& group, Index b) noexcept;
  double update_transmitter(const Members& group, Index b) noexcept;

  const Problem problem_;
  const Index subbands_, users_, rx_, streams_, antennas_, rows_, stride_;
  const double headroom_;
  std::vector<Members> groups_;
  std::vector<Index> group_of_;  // per transmitter, or -1
  std::vector<Complex> h_, v_, other_;
  std::vector<Complex> signal_, interference_;  // (subbands, users, rx, rx)
  std::vector<Complex> received_, residual_;    // (subbands, rows, columns), of one group
  std::vector<Index> priced_;                   // rows of G and of the residual, per subband
  // Per subband and transmitter: G as (priced rows, antennas), B^H for the eigenvectors B of
  // G^H G, and (G B)^H.
  std::vector<Complex> g_, basis_, gains_;
  std::vector<Complex> pull_;  // (subbands, rank, columns): V = B pull / (mu + curvature)
  std::vector<Complex> matrix_, vectors_, change_;
  std::vector<double> curvature_, energy_, shifted_, ridge_, sinr_;
  double gap_ = 0;
  Modes modes_;
  Answer answer_;
};

}  // namespace cobeam
