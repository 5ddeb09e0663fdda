// A forecast that Python holds, in memory that is used again once Python has dropped it.
#pragma once

#include "bindings/arrays.hpp"
#include "tracking/channel_tracker.hpp"

namespace cobeam::bindings {

/// `spare` is guarded by the GIL.
struct SharedTracker {
  SharedTracker(const Problem& problem, const std::vector<double>& noise)
      : tracker(problem, noise) {
    // A loop that keeps its last forecast in a variable holds two at a time.
    for (int i = 0; i < 2; ++i) add_spare();
  }

  void add_spare() { spare.push_back(tracker.make_forecast(tracker.problem().users)); }

  ChannelTracker tracker;
  std::vector<std::unique_ptr<Forecast>> spare;
};

class BoundForecast {
 public:
  explicit BoundForecast(std::shared_ptr<SharedTracker> owner) : owner_(std::move(owner)) {
    if (owner_->spare.empty()) owner_->add_spare();
    forecast_ = std::move(owner_->spare.back());
    owner_->spare.pop_back();
  }
  BoundForecast(const BoundForecast&) = delete;
  ~BoundForecast() {
    if (owner_->spare.size() < kMostSpare) owner_->spare.push_back(std::move(forecast_));
  }

  Forecast& forecast() const noexcept { return *forecast_; }
  ChannelTracker& tracker() const noexcept { return owner_->tracker; }

 private:
  static constexpr std::size_t kMostSpare = 2;

  std::shared_ptr<SharedTracker> owner_;
  std::unique_ptr<Forecast> forecast_;
};

}  // namespace cobeam::bindings
