// The scratch memory of one thread that learns. All users share it.
#pragma once

#include "tracking/clock_reader.hpp"
#include "tracking/delay_transform.hpp"
#include "tracking/doppler_lines.hpp"

namespace cobeam::tracking {

/// The most blocks of delays that one user can have (delay_cells.hpp).
Index most_blocks(const Geometry& geometry) noexcept;

/// What the drift of a block's delays says about each line's Doppler shift (aliases.hpp).
struct Drift {
  V shift[kLinesPerCycle], variance[kLinesPerCycle];
};

/// One cell's strong line, with its drift.
struct Path {
  int line;
  float shift, variance, weight;
};

struct Workspace {
  explicit Workspace(const Geometry& g)
      : transform(g.tones),
        delays_stride(delays_for(g.tones)),
        sounded(g.columns * g.tones, Pages::kSmall),
        expected(g.columns * g.tones, Pages::kSmall),
        anchors(kMostAnchors * g.tones, Pages::kSmall),
        products(g.tones, Pages::kSmall),
        delays(g.columns * delays_stride, Pages::kSmall),
        taps(g, 2 * kMostAnchors * kTaps),
        error(g, kMostAnchors),
        gain(g, kMostAnchors),
        shrinkage(g, kMostAnchors),
        forecast_error(g, kMostAnchors),
        interpolation_error(g, 1),
        sums(g, 2 * kTaps * kTaps),
        corrections(most_blocks(g) * kMostAnchors * g.most_pairs, Pages::kSmall),
        guesses(most_blocks(g) * 2 * g.most_pairs, Pages::kSmall),
        drifts(most_blocks(g), Pages::kSmall),
        ramps(g.groups),
        pooled(g.groups),
        centres(g.groups),
        clocks(g.problem),
        clock_reader(g),
        previous(g.columns * g.tones, Pages::kSmall),
        if_still(g.links),
        unpacked_turns(g.links),
        turns(g.links) {
    paths.reserve(most_blocks(g) * kLinesPerCycle);
    ranking.reserve(g.links * divide_up(delays_stride, N));
  }

  const DelayTransform transform;
  const Index delays_stride;
  Buffer<Z> sounded, expected;  // (columns, tones)
  Buffer<Z> anchors;            // (anchors, tones), of one column
  Buffer<Z> products;           // per tone, with a sync group in each lane
  Buffer<Z> delays;             // (columns, delays)
  Horizons next_sounding, ahead;
  Spacing of_links, of_cells;
  Lags of_history;

  // The links' filters, and then what the whole forecast makes of them, by anchor.
  LinkRows taps;  // (anchors, ages, re/im)
  LinkRows error, gain, shrinkage, forecast_error;
  LinkRows interpolation_error;
  LinkRows sums;  // for any use within one step

  // By block.
  Buffer<Z> corrections;  // (anchors, pairs): what its own filters add to its link's
  Buffer<Z> guesses;      // (link's filter or own, pairs): at the first anchor
  Buffer<Drift> drifts;
  std::vector<Path> paths;
  std::vector<std::pair<float, Index>> ranking;

  // By sync group.
  std::vector<PhaseRamp> ramps;
  std::vector<PerLine<float>> pooled;  // the spectrum of all its links
  std::vector<int> centres;            // the line that is turned to stand still

  // For the sounding at hand, once the stations' clocks are followed.
  bool follows_clocks = false;
  StationClocks clocks;
  ClockReader clock_reader;
  Buffer<Z> previous;                       // (columns, tones): the sounding before it
  std::vector<ClockReading> if_still;       // per link: as compared with that
  std::vector<Turn> unpacked_turns, turns;  // per link: as it was unpacked, and in the end
};

}  // namespace cobeam::tracking
