// The precoder has fixed layers, which the network's users take in turn.
#pragma once

#include <algorithm>

#include "engine/stages.hpp"

namespace cobeam {

/// A layer's serving transmitters are fixed. Users and layers that have the same form a *class*,
/// and a user can only take a layer of its own.
struct ServingClasses {
  PerUser<Index> of_user;
  PerLayer<Index> of_layer;
  double noise;  // of every layer

  std::vector<Index> layers_per_class() const {
    std::vector<Index> layers(std::ranges::max(of_user) + 1);
    for (const Index serving_class : of_layer) ++layers[serving_class];
    return layers;
  }
};

/// After construction, no member allocates.
class LayerTable {
 public:
  explicit LayerTable(ServingClasses classes)
      : classes_(std::move(classes)),
        now_{PerLayer<User>(classes_.of_layer.size(), kNobody),
             PerLayer<double>(classes_.of_layer.size()),
             PerLayer<double>(classes_.of_layer.size())},
        layer_(classes_.of_user.size()) {}

  const Assignment& assignment() const noexcept { return now_; }
  bool has_layer(User user) const noexcept { return layer_[user].has_value(); }

  void vacate(User user) noexcept {
    if (has_layer(user)) now_.users[*std::exchange(layer_[user], std::nullopt)] = kNobody;
  }
  void restart() noexcept { missed_ = slots_ = 0; }

  /// Gives layers to these users and no others. Those who have one keep it.
  void assign(std::span<const User> users) noexcept {
    for (const User holder : now_.users)
      if (holder != kNobody && std::ranges::find(users, holder) == users.end()) vacate(holder);
    for (const User user : users)
      for (const Layer layer : now_.users.indices()) {
        if (has_layer(user)) break;
        if (now_.users[layer] != kNobody || classes_.of_layer[layer] != classes_.of_user[user])
          continue;
        now_.users[layer] = user;
        now_.covered[layer] = 0;
        layer_[user] = layer;
      }
  }

  void weigh(const PerUser<double>& weights) noexcept {
    for (const Layer layer : now_.users.indices())
      now_.weights[layer] = now_.users[layer] == kNobody ? 0 : weights[now_.users[layer]];
  }

  /// To be called after each slot, with the share of the subbands that got new beams.
  void note_renewal(double share) noexcept {
    if (!is_held()) restart();
    double missed = 0, taken = 0;
    for (const Layer layer : now_.users.indices()) {
      if (now_.users[layer] == kNobody) continue;
      now_.covered[layer] = std::min(now_.covered[layer] + share, 1.0);
      missed += 1 - now_.covered[layer];
      ++taken;
    }
    missed_ += missed / std::max(taken, 1.0);
    ++slots_;
  }

  /// Where the deadline lets a slot renew only some subbands, a new user has no beams on the rest
  /// for a while. Users then hold their layers until that loss is small beside their slots.
  bool is_held() const noexcept { return missed_ > kMostMissed * slots_ && slots_ < kLongestHold; }

 private:
  static constexpr double kMostMissed = 0.125, kLongestHold = 64;

  const ServingClasses classes_;
  Assignment now_;
  PerUser<std::optional<Layer>> layer_;
  double missed_ = 0, slots_ = 0;  // in slots, since the layers were last free to change hands
};

}  // namespace cobeam
