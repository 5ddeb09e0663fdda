// Passes soundings to whichever thread learns, and snapshots back. That is the caller's own thread,
// or the *learner*. A thread must claim a user before it touches what is learnt about it.
#include "tracking/channel_tracker.hpp"

#include <deque>

#include "runtime/denormals.hpp"
#include "runtime/worker.hpp"
#include "tracking/reciprocity.hpp"
#include "tracking/sounding_times.hpp"
#include "tracking/user_track.hpp"

namespace cobeam::tracking {
namespace {

// A user with fewer coefficients is learnt in less time than it takes to wake another thread.
constexpr Index kLeastForLearner = 1024;
constexpr std::uint32_t kMostWaiting = 2;  // soundings of one user
constexpr Index kSnapshots = 3;            // the newest, one that is still being read, and the next
constexpr std::int64_t kNoSlot = std::numeric_limits<std::int64_t>::min();

struct Letter {
  explicit Letter(const Geometry& geometry) : arrival(geometry) {}

  Arrival arrival;
  std::uint32_t life = 0;
  bool is_leap = false;
  std::int64_t posted = 0;  // the slot of the last forecast before it
};

/// One user.
struct Entry {
  Entry(const Geometry& geometry, SharedClocks& clocks, double noise, W* memory,
        std::uint32_t letters)
      : times(geometry.problem.subbands), track(geometry, clocks, noise), noise(track.noise()) {
    for (std::uint32_t i = 0; i < letters; ++i) inbox.emplace_back(geometry);
    for (Index i = 0; i < kSnapshots; ++i)
      snapshots.emplace_back(geometry, memory + i * Snapshot::size(geometry));
  }

  // The caller's.
  SoundingTimes times;
  std::uint32_t life = 1;

  // The claimant's.
  UserTrack track;
  std::uint32_t tracked_life = 0;
  std::deque<Snapshot> snapshots;
  std::deque<Buffer<W>> further_memory;

  // Shared. The inbox is a ring, from `taken` to `posted`.
  std::vector<Letter> inbox;
  std::atomic<std::uint32_t> posted{0}, taken{0};
  std::atomic<bool> is_claimed{false}, owes_fit{false};
  std::atomic<const Snapshot*> newest{nullptr};
  std::atomic<std::int64_t> wanted{kNoSlot};  // a slot that needs a snapshot
  std::atomic<std::int64_t> period{0};
  std::atomic<double> noise;
};

class ChannelTracker final : public Tracker {
 public:
  ChannelTracker(const Problem& problem, const std::vector<double>& noise, bool real_time)
      : Tracker(problem),
        geometry_(problem_),
        clocks_(problem_),
        reciprocity_(geometry_, clocks_),
        snapshot_memory_(problem.users * kSnapshots * Snapshot::size(geometry_),
                         Pages::kHugeWhereFull),
        callers_(geometry_) {
    const bool is_heavy =
        real_time && geometry_.tones * problem.rx * problem.antennas() >= kLeastForLearner;
    const bool has_learner = is_heavy && has_another_cpu();
    is_short_of_time_ = is_heavy && !has_learner;
    for (Index k = 0; k < problem.users; ++k)
      users_.emplace_back(geometry_, clocks_, noise.empty() ? -1 : noise[k],
                          &snapshot_memory_[k * kSnapshots * Snapshot::size(geometry_)],
                          has_learner ? kMostWaiting : 1);
    if (!has_learner) return;
    learners_.emplace(geometry_);
    learner_ = std::make_unique<Worker>([this] { return learn_for_all(); });
  }

  bool observe_column(const Sounding& sounding, Index column) override {
    const User user = sounding.users[column];
    Entry& own = users_[number(user)];
    const std::int64_t now = now_.load(std::memory_order_relaxed);
    if (own.posted - own.taken == own.inbox.size()) {
      // If no slot has come since, none can be late for this wait.
      if (own.inbox[own.taken % own.inbox.size()].posted != now) {
        own.times.note_dropped(sounding.slot);
        ++dropped_;
        return false;
      }
      while (!serve(own, callers_)) std::this_thread::yield();
    }
    Letter& letter = own.inbox[own.posted % own.inbox.size()];
    Arrival& arrival = letter.arrival;
    arrival.slot = sounding.slot, arrival.first = sounding.first, arrival.end = sounding.end;
    if (!arrival.copy(geometry_, sounding.h, std::ssize(sounding.users), column)) return false;
    const auto timing = own.times.judge(arrival.slot, arrival.first, arrival.end, now, own.period);
    if (timing == SoundingTimes::kOld) return false;
    if (timing == SoundingTimes::kAfresh) forget(user);
    const bool is_new = !own.times.latest();
    own.times.note(arrival.slot, arrival.first, arrival.end, timing);
    letter.life = own.life, letter.is_leap = timing == SoundingTimes::kLeap, letter.posted = now;
    ++waiting_, ++own.posted;
    // A first sounding is quickly learnt, and its user should not miss the next slot.
    if (!((is_new || !learner_) && serve(own, callers_))) learner_->wake();
    return true;
  }

  Index observe(const Sounding& sounding) override {
    Index used = 0;
    for (Index column = 0; column < std::ssize(sounding.users); ++column)
      used += observe_column(sounding, column);
    return used;
  }

  Calibrated calibrate(const Calibration& calibration) override {
    const FlushDenormals flush;
    const auto has_period = [](const Entry& own) { return own.period > 0; };
    return reciprocity_.calibrate(calibration, std::ranges::any_of(users_, has_period));
  }
  void restart() override { reciprocity_.restart(); }

  void forget(User user) override {
    Entry& own = users_[number(user)];
    own.times.forget();
    own.period = 0;
    ++own.life;
  }

  std::optional<double> age(User user, std::int64_t slot) const noexcept override {
    const Entry& own = users_[number(user)];
    if (!own.times.latest()) return std::nullopt;
    const std::int64_t period = own.period;
    return std::abs(static_cast<double>(slot - *own.times.latest())) /
           static_cast<double>(period > 0 ? period : kFirstPeriod);
  }

  std::unique_ptr<Forecast> make_forecast(Index columns) override {
    return std::make_unique<AnchoredForecast>(*this, columns);
  }

  double noise(User user) const noexcept override { return users_[number(user)].noise; }
  std::vector<double> phase_error() const override { return reciprocity_.latest_errors(); }
  LearningCounts counts() const noexcept override {
    return {learnt_, set_aside_, dropped_, fits_put_off_};
  }

  void note_fork() override {
    is_short_of_time_ |= learner_.release() != nullptr;
    clocks_.release();
    for (const User user : everybody()) {
      Entry& own = users_[number(user)];
      if (own.is_claimed.exchange(false)) {  // and so left half learnt
        own.taken = own.posted.load();
        own.owes_fit = false;
        own.wanted = kNoSlot;
        forget(user);
      }
      serve(own, callers_);
    }
    waiting_ = 0;
  }

 private:
  class AnchoredForecast final : public Forecast {
   public:
    AnchoredForecast(ChannelTracker& tracker, Index columns)
        : tracker_(tracker),
          interpolation_(tracker.geometry_, columns),
          entries_(tracker.problem_.channel_entries() / tracker.problem_.users * columns),
          rows_(columns * tracker.problem_.rx),
          factors_(tracker.geometry_.vectors * tracker.geometry_.tones, Pages::kSmall) {
      error.resize(columns * tracker.geometry_.links);
      phase_error.reserve(tracker.geometry_.links);
    }

    void renew(std::int64_t slot, std::span<const User> users,
               std::optional<UserValues> gains) override {
      const FlushDenormals flush;
      release();
      tracker_.now_.store(slot, std::memory_order_relaxed);
      for (Index column = 0; const User k : users) {
        const bool is_there = k != kNobody;
        interpolation_.set(column, is_there ? tracker_.snapshot_for(k, slot) : nullptr, slot,
                           is_there && gains ? (*gains)[k] : 1,
                           &error[column * tracker_.geometry_.links]);
        ++column;
      }
      Reciprocity& reciprocity = tracker_.reciprocity_;
      const Index links = tracker_.geometry_.links;
      phase_error.resize(reciprocity.is_calibrated() ? links : 0);
      if (phase_error.empty()) return;
      reciprocity.forecast(slot, factors_.data(), phase_error.data());
      for (Index row = 0; row < std::ssize(error); row += links)
        for (Index b = 0; b < links; ++b) error[row + b] *= reciprocity.gain(b);
    }
    void release() noexcept override { interpolation_.release(); }

    void read(Index first, Index count, AntennaRun wanted, std::complex<float>* out,
              Upcoming upcoming) const noexcept override {
      for (Index i = 0; i < count; ++i, out += entries_) {
        interpolation_.read(first + i, wanted, out, upcoming.part(i, count));
        if (!phase_error.empty())
          tracker_.reciprocity_.apply(factors_.data(), first + i, rows_, wanted, out);
      }
    }
    Upcoming memory_of(Index first, Index count) const noexcept override {
      return interpolation_.memory_of(first, count);
    }

   private:
    ChannelTracker& tracker_;
    Interpolation interpolation_;
    const Index entries_;  // of one subband
    const Index rows_;     // of one tone
    Buffer<Z> factors_;    // from the uplink to the downlink, once it is calibrated
  };

  /// The newest snapshot with a reader added, or null. The claimant may have begun to write it
  /// before it saw that reader, but then it is no longer the newest.
  static const Snapshot* borrow(Entry& own) noexcept {
    for (const Snapshot* found = own.newest; found; found = own.newest) {
      ++found->readers;
      const bool is_whole = found == own.newest;
      if (is_whole && found->life == own.life) return found;
      --found->readers;
      if (is_whole) break;
    }
    return nullptr;
  }

  const Snapshot* snapshot_for(User user, std::int64_t slot) {
    Entry& own = users_[number(user)];
    const Snapshot* found = borrow(own);
    if (!found || (slot >= found->own_from && slot < found->last() + !learner_)) return found;
    const bool is_near =
        slot >= found->first() && slot - found->last() < found->last() - found->first();
    if (learner_ && is_near) {
      if (slot < found->last()) return found;
      own.wanted = slot + 1;
      learner_->wake();
      return found;
    }
    --found->readers;
    own.wanted = slot;
    if (!serve(own, callers_)) learner_->wake();
    return borrow(own);
  }

  /// Soundings come first. Fits that they have put off are made up for when none is waiting.
  bool learn_for_all() {
    bool has_worked = false;
    for (Entry& own : users_)
      if (own.taken != own.posted || own.wanted != kNoSlot) has_worked |= serve(own, *learners_);
    for (Entry& own : users_) {
      if (waiting_ > 0) return has_worked;
      if (!own.owes_fit || own.is_claimed.exchange(true)) continue;
      const FlushDenormals flush;
      if (own.owes_fit.exchange(false)) own.track.refit(false, *learners_);
      own.is_claimed = false;
    }
    return has_worked;
  }

  /// One that nobody reads. The new memory is for a caller who holds on to many forecasts.
  Snapshot& blank_snapshot(Entry& own) {
    for (Snapshot& snapshot : own.snapshots)
      if (&snapshot != own.newest && snapshot.readers == 0) return snapshot;
    W* const memory =
        own.further_memory.emplace_back(Snapshot::size(geometry_), Pages::kSmall).data();
    return own.snapshots.emplace_back(geometry_, memory);
  }

  template <class Write>
  void publish(Entry& own, Write write) {
    Snapshot& snapshot = blank_snapshot(own);
    write(snapshot);
    snapshot.life = own.tracked_life;
    own.newest = &snapshot;
  }

  /// Returns whether the user needs new anchors.
  bool learn(Entry& own, const Letter& letter, Workspace& work) {
    fits_put_off_ += own.owes_fit.exchange(false);
    if (std::exchange(own.tracked_life, letter.life) != letter.life) own.track.restart();
    const auto verdict =
        letter.is_leap ? UserTrack::Verdict::kDoubted : own.track.take(letter.arrival, work);
    if (verdict == UserTrack::Verdict::kDoubted)
      publish(own, [&](Snapshot& out) { own.track.hold(letter.arrival, work, out); });
    if (verdict != UserTrack::Verdict::kLearnt) {
      ++set_aside_;
      return false;
    }
    own.owes_fit = own.track.refit(is_short_of_time_ || waiting_ > 1, work);
    own.period = own.track.has_period() ? own.track.period() : 0;
    own.noise = own.track.noise();
    ++learnt_;
    return true;
  }

  /// Does all that waits for one user, unless another thread has claimed it.
  bool serve(Entry& own, Workspace& work) {
    if (own.is_claimed.exchange(true)) return false;
    const FlushDenormals flush;
    std::int64_t slot = kNoSlot;
    for (; own.taken != own.posted; ++own.taken, --waiting_) {
      const Letter& letter = own.inbox[own.taken % own.inbox.size()];
      if (!learn(own, letter, work)) continue;
      // Slots will most likely go on from the last that was forecast.
      const std::int64_t now = now_.load(std::memory_order_relaxed), sounded = letter.arrival.slot;
      slot = now >= sounded && (now - sounded) / kTaps <= own.track.period() ? now + 1 : sounded;
    }
    if (const std::int64_t wanted = own.wanted.exchange(kNoSlot);
        slot == kNoSlot && wanted != kNoSlot) {
      const Snapshot* newest = own.newest;
      if (wanted < newest->own_from || wanted > newest->last()) slot = wanted;
    }
    // With a learner no result repeats anyway, so a span may as well start where the slots are.
    if (slot != kNoSlot)
      publish(own, [&](Snapshot& out) {
        own.track.anchor(learner_ ? slot - 1 : own.track.span_of(slot), work, out);
        if (learner_) out.own_from = out.first();
      });
    own.is_claimed = false;
    return true;
  }

  const Geometry geometry_;
  SharedClocks clocks_;
  Reciprocity reciprocity_;
  Buffer<W> snapshot_memory_;
  std::deque<Entry> users_;
  Workspace callers_;
  std::optional<Workspace> learners_;
  bool is_short_of_time_ = false;
  std::atomic<std::int64_t> now_{kNoSlot};  // the slot of the last forecast
  std::atomic<Index> waiting_{0};           // soundings in all inboxes
  std::atomic<std::int64_t> learnt_{0}, set_aside_{0}, dropped_{0}, fits_put_off_{0};
  std::unique_ptr<Worker> learner_;
};

}  // namespace
}  // namespace cobeam::tracking

std::unique_ptr<cobeam::Tracker> cobeam::make_tracker(const Problem& problem,
                                                      const std::vector<double>& noise,
                                                      bool real_time) {
  return std::make_unique<tracking::ChannelTracker>(problem, noise, real_time);
}
