// A slot with more users than layers: who is served, with which beams, and by which scheme
// (docs/scheduling.md).
#pragma once

#include "beamforming/driver.hpp"
#include "scheduling/fair_shares.hpp"
#include "scheduling/price_guide.hpp"
#include "scheduling/user_chooser.hpp"

namespace cobeam {

struct SlotRequest {
  std::int64_t slot;
  const double* priorities;  // per user, finite and not negative; null for all ones
  const double* queues;      // per user, in bits and not negative; null for full buffers
  Index data_elements;       // of a resource block
  Nanoseconds due;           // for the precoder, on the driver's clock
};

struct Grant {
  std::vector<Transmission> sent;
  cobeam_report report{};     // the driver's
  Nanoseconds chosen_at = 0;  // when the users had their seats
};

/// After construction, no member allocates.
class Scheduler {
 public:
  /// `tracker` must outlive it. Fairness is judged over about `window` slots.
  Scheduler(ChannelTracker& tracker, const Seating& seating, const LinkSettings& settings,
            double window);
  Scheduler(const Scheduler&) = delete;

  Index seats() const noexcept { return seats_.size(); }
  LinkAdapter& links() noexcept { return links_; }

  /// Makes a user one that was never heard.
  void forget(Index user) noexcept;

  /// `driver` runs `pricing` for the seats. `out` has room for (subbands, antennas, seats), and
  /// receives (subbands, antennas, the grant's users). The grant is valid until the next step.
  const Grant& step(Driver& driver, const SlotRequest& request, std::complex<float>* out) noexcept;

 private:
  void weigh_users(const SlotRequest& request) noexcept;
  bool keeps_everybody() const noexcept;
  void weigh_seats() noexcept;
  Handover hand_over() noexcept;
  void make_grant(const Driver& driver, const SlotRequest& request, bool chose) noexcept;
  void count_shares() noexcept;
  void drop_empty_seats(std::complex<float>* precoder) const noexcept;

  ChannelTracker& tracker_;
  const Problem& network_;
  const Index layers_;
  LinkAdapter links_;
  FairShares shares_;
  Seats seats_;
  UserChooser chooser_;
  PriceGuide price_guide_;
  std::unique_ptr<Forecast> forecast_;  // of the seats

  std::vector<std::uint8_t> is_servable_;  // per user: its class has a seat
  std::vector<double> weights_;            // per user; 0 if it does not wait
  std::vector<double> layer_rates_;        // per user: what its layer is worth in this slot, or 0
  std::vector<double> seat_weights_, newcomer_sinr_, spent_;  // per seat
  std::vector<double> seat_gains_;                            // (seats, transmitters)
  std::vector<Index> granted_seats_;
  Grant grant_;
};

}  // namespace cobeam
