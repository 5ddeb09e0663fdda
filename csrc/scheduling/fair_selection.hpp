// The user selection of the scheduler: proportional fairness among more users than layers
// (docs/scheduling.md).
#pragma once

#include "scheduling/fair_shares.hpp"
#include "scheduling/price_guide.hpp"
#include "scheduling/user_chooser.hpp"

namespace cobeam {

class FairSelection final : public UserSelection {
 public:
  /// `forecaster` and `links` must outlive it. Fairness is judged over about `window` slots.
  FairSelection(Forecaster& forecaster, const LinkAdapter& links, const ServingClasses& classes,
                double window);

  const Assignment& choose(const Demand& demand) override;
  Handover hand_over(std::int64_t slot, Forecast& forecast) override;
  void learn(double renewed, std::span<const Link> links,
             std::span<const Block> blocks) noexcept override;
  void forget(User user) override;
  void restart() override;

 private:
  void weigh_users(const Demand& demand) noexcept;
  bool keeps_everybody() const noexcept;

  const Forecaster& forecaster_;
  const Problem& network_;
  const LinkAdapter& links_;
  FairShares shares_;
  LayerTable layers_;
  UserChooser chooser_;
  PriceGuide price_guide_;
  bool has_chosen_ = false;  // in this slot

  PerUser<std::uint8_t> is_servable_;  // its class has a layer
  PerUser<double> weights_;            // 0 if it does not wait
  PerUser<double> worth_;              // of its layer in this slot, or 0
  PerLayer<double> newcomer_sinr_, spent_;
  std::vector<double> gains_;  // (layers, transmitters)
};

}  // namespace cobeam
