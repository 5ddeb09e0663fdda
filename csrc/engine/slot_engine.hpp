// One slot, from soundings to the fronthaul's messages. The engine calls the stages in turn, gives
// each its part of the deadline, times them, and decides the slot's status.
#pragma once

#include "engine/stages.hpp"
#include "runtime/buffer.hpp"

namespace cobeam {

/// All must outlive the engine. Selection and link adaptation come together, with a forecaster.
struct Stages {
  Forecaster* forecaster = nullptr;
  UserSelection* selection = nullptr;
  Precoding* precoder = nullptr;  // the only one that cannot be absent
  LinkAdaptation* links = nullptr;
  Encoder* encoder = nullptr;
};

/// Times are on the engine's clock.
struct SlotRequest {
  Demand demand;
  std::span<const Sounding> soundings = {};                // that arrive at its start
  std::span<const Acknowledgement> acknowledgements = {};  // likewise
  std::optional<Calibration> calibration = {};             // likewise, and before the soundings
  std::optional<KnownChannel> channel = {};                // in place of the forecaster's
  Precoder out;  // has room for all the precoder's users; a grant's come first, without gaps
  std::optional<Payload> payload = {};    // for the encoder
  std::optional<Index> first_users = {};  // only so many are kept in `out`, if not all
  Nanoseconds began = 0, due = kNever;
  Nanoseconds expires = kNever;  // a slot that cannot start by then only takes those in
  bool is_uplink = false;        // and so does this one
  bool wants_rates = false;
  KernelTimes* profile = nullptr;
};

/// Nanoseconds of each stage.
struct StageTimes {
  Nanoseconds observe, choosing, forecast, precoding, adaptation, encoding;
};

/// Valid until the next slot.
struct SlotResult {
  Status status = Status::kConverged;
  PrecodingReport precoding;
  std::span<const Block> blocks;
  Index users = 0;  // of the precoder as it was written
  std::optional<Payload> payload;
  StageTimes times{};
  Nanoseconds finished = 0;
};

/// After construction it allocates nothing, and throws only what a stage throws.
class SlotEngine {
 public:
  SlotEngine(Stages stages, Margin margin, Clock clock);
  SlotEngine(const SlotEngine&) = delete;

  /// Does a slot's work. `close` must follow, once the caller has made its answer of the result.
  const SlotResult& run(const SlotRequest& request);
  /// Ends the slot, and decides whether it was late. Later slots leave time for all that was done
  /// between their precoder and this call.
  const SlotResult& close();

  void forget(User user);
  /// Forgets every user and all that was learnt about them, but not how long work takes.
  void restart();

  const Stages& stages() const noexcept { return stages_; }
  const SlotResult& result() const noexcept { return result_; }
  const Clock clock;

 private:
  std::array<Stage*, 5> each_stage() const noexcept;
  Nanoseconds lap();
  KnownChannel forecast_channel() noexcept;
  void precode(const SlotRequest& request, KnownChannel channel, const double* weights,
               std::optional<Handover> handover);
  void schedule(const SlotRequest& request);
  void keep_columns(Precoder precoder) noexcept;
  void encode(const SlotRequest& request);

  const Stages stages_;
  const Problem& problem_;  // the precoder's
  Margin margin_;
  Cost encoding_, wrapping_up_;  // the last is all else that follows the precoder
  std::unique_ptr<Forecast> forecast_;
  Buffer<std::complex<float>> formed_, subband_;  // for a precoder that reads no sources
  std::vector<Link> links_;
  std::vector<Index> columns_;  // the precoder's users who stay in it

  // The slot under way.
  SlotResult result_;
  Nanoseconds due_ = kNever, lapped_ = 0;
  std::optional<Nanoseconds> precoded_;
};

}  // namespace cobeam
