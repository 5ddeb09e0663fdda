// Rounds beam weights to what a fronthaul carries, within the budgets.
//
// A weight acts on each resource element. One antenna with a weight of 1 across the whole carrier
// would radiate its station's budget. So with F subbands and a budget P, the weight of a precoder's
// entry v is v sqrt(F / P), and a station's load is the mean over the carrier of its squared
// weights.
#pragma once

#include <algorithm>
#include <vector>

#include "fronthaul/codes.hpp"
#include "runtime/buffer.hpp"

namespace cobeam::fronthaul {

struct Station {
  Index antennas;
  double power;
  Index carrier;     ///< resource blocks, or 0 for as many as the subbands have
  float full_scale;  ///< the number that stands for a weight of 1
};

/// Block floating point, in which a station's antennas share an exponent and mantissa x 2^exponent
/// fits 16 bits; so mantissas of 16 bits are plain integers. Or else half precision, of 16 bits.
struct NumberFormat {
  int bits;
  bool is_half;
};

/// Rounds to the nearest. If that would break a budget, all weights are scaled down alike, and
/// rounding towards zero is the last resort. A subband with a weight beyond the format's range is
/// scaled down at all stations alike, which keeps its nulls where clipping would not.
class Rounder {
 public:
  Rounder(std::vector<Station> stations, NumberFormat format, Index prbs);

  const std::vector<Station>& stations() const noexcept { return stations_; }
  NumberFormat format() const noexcept { return format_; }
  Index antennas() const noexcept { return first_antenna_.back(); }

  /// Takes the memory for precoders up to this size, and keeps that for any earlier size.
  void reserve(Index subbands, Index layers);

  /// Surveys a complex precoder (subbands, antennas, layers), which must stay in place until it is
  /// rounded. Returns false if it is not finite. Only the one for double precision allocates.
  bool take(const float* precoder, Index subbands, Index layers) noexcept;
  bool take(const double* precoder, Index subbands, Index layers);

  /// Calls visit(codes) for each station in order, while its codes are in the first-level cache.
  /// If one breaks its budget, all that was visited is void, and it starts again from station 0.
  template <class Visit>
  void round(Visit visit) noexcept {
    double cut = first_cut();
    for (int attempt = 0; attempt <= kTries; ++attempt) {
      const bool truncates = attempt == kTries;
      double load = 0;
      for (Index station = 0; station < std::ssize(stations_); ++station) {
        load = std::max(load, round_station(station, cut, truncates));
        if (load <= 1 || truncates) visit(codes_);
      }
      if (load <= 1) return;
      cut *= kShortOf / std::pow(load, (1 + attempt) / 2.0);
    }
  }

  /// Keeps a product in single precision below the bound that it was given.
  static constexpr double kShortOf = 1 - 1e-5;

 private:
  static constexpr int kTries = 4;

  /// A sum over subbands and layers. The last subband is apart, since it ends with the carrier.
  struct Total {
    double others = 0, last = 0;
  };
  /// A budget must hold on the carrier, and in the model, whose subbands are all as wide.
  struct Means {
    double carrier, model;
  };
  class Adder;

  void start(Index subbands, Index layers) noexcept;
  template <class Real>
  bool shrink_gains(const Real* precoder) noexcept;
  const float* readable(const float* rows, Index size, const float* end) noexcept;
  bool survey() noexcept;
  double first_cut() noexcept;
  double round_station(Index station, double cut, bool truncates) noexcept;
  /// `Antennas` is the station's, or 0 if that is not known when compiling.
  template <int Antennas = 0, class Round>
  double round_with(Index station, double cut, Round round) noexcept;
  Means means(Index station, Total total) const noexcept;
  double rounded_up(Index station, Means loads) const noexcept;

  std::vector<Station> stations_;
  NumberFormat format_;
  Index prbs_;
  std::vector<Index> first_antenna_;  // of each station, and the count of all
  std::vector<double> station_gain_;  // from an entry to a weight
  Index most_subbands_ = 0, most_layers_ = 0;

  const float* precoder_ = nullptr;
  Index subbands_ = 0, layers_ = 0, groups_ = 0;
  std::vector<float> narrowed_;  // the weights of a precoder in double precision
  Buffer<float> padded_{0};      // rows from the precoder's end, with room to read a whole vector
  // (stations, groups, subbands, lanes): over a station's antennas, the largest part of a weight,
  // and the sum of the squared weights.
  Buffer<float> peaks_{0}, energy_{0};
  Buffer<float> excess_{0};        // per subband: its largest part over the format's
  Buffer<float> subband_gain_{0};  // that brings it within the range and the budgets
  Buffer<std::uint32_t> pairs_{0}, exponents_{0};
  Buffer<bool> is_sent_{0};
  Codes codes_{};
};

}  // namespace cobeam::fronthaul
