#include "fronthaul/rounder.hpp"

#include "fronthaul/words.hpp"
#include "kernels/prefetch.hpp"

namespace cobeam::fronthaul {
namespace {

constexpr double kBudgetMargin = 1e-6;  // for whoever adds the powers up in another order
// Room is left for so many standard deviations of what rounding adds to a load, so that the first
// try seldom fails; but no more than this share of a budget.
constexpr double kDeviations = 3, kMostRoom = 0.005;
// Single precision can still add up the squares of weights up to 2 to this power. A precoder with
// larger ones is far over a budget in any case.
constexpr int kLargestExponent = 40;
constexpr double kLargestLoad = 0x1p100;
constexpr float kLargestHalf = 65504;
constexpr int kFractionBits = 23, kBias = 127;  // of single precision
// Adding this rounds to a whole number, and leaves it in the low bits in two's complement.
constexpr float kRoundingShift = 0x1.8p23f;
constexpr Index kSubbandsAhead = 2;  // that are fetched while one is rounded
constexpr Index kBytesAhead = 2048;  // that are fetched while the precoder is surveyed

using Integers = Vector<std::int32_t, kLayerLanes>;

template <int Part>
struct EveryOther {
  static constexpr int at(int lane) { return 2 * lane + Part; }
};

/// The real and the imaginary parts of two vectors of complex numbers.
COBEAM_INLINE Split<Floats> parts_of(Floats low, Floats high) noexcept {
  return {shuffle<EveryOther<0>>(low, high), shuffle<EveryOther<1>>(low, high)};
}

COBEAM_INLINE Floats magnitude(Floats x) noexcept { return from_bits(bits_of(x) & 0x7FFFFFFF); }

/// Of numbers that are not negative, which are ordered as their bits are.
COBEAM_INLINE Floats larger(Floats a, Floats b) noexcept {
  const auto x = reinterpret_cast<Integers>(a), y = reinterpret_cast<Integers>(b);
  return reinterpret_cast<Floats>(x > y ? x : y);
}

COBEAM_INLINE Floats two_to(Words exponent) noexcept {
  return from_bits((exponent + kBias) << kFractionBits);
}

/// Zeroes all but the first `count` lanes.
COBEAM_INLINE Floats first_lanes(Floats x, Index count) noexcept {
  static constexpr float kNumbers[kMostLanes] = {0, 1, 2,  3,  4,  5,  6,  7,
                                                 8, 9, 10, 11, 12, 13, 14, 15};
  return load<Floats>(kNumbers) < static_cast<float>(count) ? x : Floats{};
}

/// Of all lanes, by halves.
template <int Distance = kLayerLanes / 2>
COBEAM_INLINE float sum_of(Floats x) noexcept {
  if constexpr (Distance == 0)
    return x[0];
  else
    return sum_of<Distance / 2>(x + swap_lanes<Distance>(x));
}

/// What a mantissa must stay below, so that it rounds to one that fits.
double top_mantissa(NumberFormat format) noexcept {
  return ((1 << (format.bits - 1)) - 0.5) * Rounder::kShortOf;
}

double largest_number(NumberFormat format) noexcept {
  if (format.is_half) return kLargestHalf;
  return top_mantissa(format) * (1 << (16 - format.bits)) * Rounder::kShortOf;
}

/// From a peak to its ratio to the top mantissa. Half precision has no shared exponent.
float peak_factor(NumberFormat format, const Station& station) noexcept {
  return format.is_half ? 0 : static_cast<float>(station.full_scale / top_mantissa(format));
}

/// The least e >= 0 with ratio < 2^e.
COBEAM_INLINE Words exponent_above(Floats ratio) noexcept {
  return (bits_of(larger(ratio, splat<Floats>(0.5))) >> kFractionBits) - (kBias - 1);
}

/// Asks for the vectors that lie `bytes` further on, which need not exist.
template <int Vectors>
COBEAM_INLINE void fetch_ahead(const float* here, Index bytes) noexcept {
  const std::uintptr_t later = reinterpret_cast<std::uintptr_t>(here) + bytes;
  for (int line = 0; line < Vectors * kWideBytes; line += kLineBytes)
    __builtin_prefetch(reinterpret_cast<const void*>(later + line));
}

/// Over a station's antennas: the largest part of a weight, and the sum of the squared weights.
struct Sizes {
  Floats peak, energy;
};

COBEAM_INLINE Sizes sizes_of(const float* row, Index antennas, Index layers, Floats gain) noexcept {
  Sizes low{}, high{};
  for (Index a = 0; a < antennas; ++a, row += 2 * layers) {
    fetch_ahead<2>(row, kBytesAhead);
    const Floats first = load<Floats>(row) * gain, second = load<Floats>(row + kLayerLanes) * gain;
    low = {larger(low.peak, magnitude(first)), low.energy + first * first};
    high = {larger(high.peak, magnitude(second)), high.energy + second * second};
  }
  const Split<Floats> peaks = parts_of(low.peak, high.peak);
  const Split<Floats> energies = parts_of(low.energy, high.energy);
  return {larger(peaks.re, peaks.im), energies.re + energies.im};
}

/// A rounded number, and a word whose low bits are its code.
struct Rounded {
  Floats value;
  Words code;
};

struct ToNearest {
  COBEAM_INLINE Rounded operator()(Floats x) const noexcept {
    const Floats shifted = x + kRoundingShift;
    return {shifted - kRoundingShift, bits_of(shifted)};
  }
};

struct TowardsZero {
  COBEAM_INLINE Rounded operator()(Floats x) const noexcept {
    const Integers whole = __builtin_convertvector(x, Integers);
    return {__builtin_convertvector(whole, Floats), reinterpret_cast<Words>(whole)};
  }
};

/// Eleven significant bits, and below 2^-14 a fixed step.
struct ToHalf {
  bool truncates;

  COBEAM_INLINE Rounded operator()(Floats x) const noexcept {
    constexpr std::uint32_t kHalfFraction = 10, kLeastBinade = kBias - 14;
    const Floats size = magnitude(x);
    const Words binade = bits_of(larger(size, splat<Floats>(0x1p-14))) >> kFractionBits;
    const Words step = binade - kBias - kHalfFraction;
    const Floats steps = size * two_to(-step);
    const Rounded whole = truncates ? TowardsZero{}(steps) : ToNearest{}(steps);
    // The leading bit of the significand carries into the exponent.
    const Words code = ((binade - kLeastBinade) << kHalfFraction) + (whole.code & 0xFFF);
    return {whole.value * two_to(step), code | (bits_of(x) >> 31 << 15)};
  }
};

}  // namespace

/// Adds a vector for each subband: a few in single precision, and their sums in double.
class Rounder::Adder {
 public:
  static constexpr Index kRun = 8;
  /// The most roundings in single precision that a term goes through.
  static constexpr Index kRoundings = kRun + std::countr_zero(std::size_t{kMostLanes});

  explicit Adder(Index subbands) noexcept : last_(subbands - 1) {}

  COBEAM_INLINE void add(Index subband, Floats terms) noexcept {
    if (subband == last_ || (subband + 1) % kRun == 0) {
      total.others += sum_of(run_);
      run_ = Floats{};
    }
    if (subband == last_)
      total.last += sum_of(terms);
    else
      run_ += terms;
  }

  Total total;

 private:
  Index last_;
  Floats run_{};
};

Rounder::Rounder(std::vector<Station> stations, NumberFormat format, Index prbs)
    : stations_(std::move(stations)),
      format_(format),
      prbs_(prbs),
      first_antenna_(stations_.size() + 1),
      station_gain_(stations_.size()) {
  for (std::size_t b = 0; b < stations_.size(); ++b)
    first_antenna_[b + 1] = first_antenna_[b] + stations_[b].antennas;
}

void Rounder::reserve(Index subbands, Index layers) {
  if (subbands <= most_subbands_ && layers <= most_layers_) return;
  subbands = std::max(subbands, most_subbands_);
  layers = round_up(std::max(layers, most_layers_), kLayerLanes);
  Index antennas = 0;
  for (const Station& station : stations_) antennas = std::max(antennas, station.antennas);
  padded_ = Buffer<float>(2 * (antennas * layers + kLayerLanes), Pages::kSmall);
  peaks_ = Buffer<float>(std::ssize(stations_) * subbands * layers, Pages::kSmall);
  energy_ = Buffer<float>(std::ssize(stations_) * subbands * layers, Pages::kSmall);
  excess_ = Buffer<float>(subbands);
  subband_gain_ = Buffer<float>(subbands);
  pairs_ = Buffer<std::uint32_t>(subbands * antennas * layers, Pages::kSmall);
  exponents_ = Buffer<std::uint32_t>(subbands * layers, Pages::kSmall);
  is_sent_ = Buffer<bool>(layers);
  most_subbands_ = subbands;
  most_layers_ = layers;
}

bool Rounder::take(const float* precoder, Index subbands, Index layers) noexcept {
  start(subbands, layers);
  precoder_ = precoder;
  return survey() || (shrink_gains(precoder) && survey());
}

bool Rounder::take(const double* precoder, Index subbands, Index layers) {
  start(subbands, layers);
  if (!shrink_gains(precoder)) return false;
  narrowed_.resize(2 * subbands * antennas() * layers);
  float* weight = narrowed_.data();
  for (Index f = 0; f < subbands; ++f)
    for (Index b = 0; b < std::ssize(stations_); ++b)
      for (Index left = 2 * stations_[b].antennas * layers; left > 0; --left)
        *weight++ = static_cast<float>(*precoder++ * station_gain_[b]);
  std::fill(station_gain_.begin(), station_gain_.end(), 1);
  precoder_ = narrowed_.data();
  return survey();
}

void Rounder::start(Index subbands, Index layers) noexcept {
  subbands_ = subbands;
  layers_ = layers;
  groups_ = divide_up(layers, kLayerLanes);
  for (Index b = 0; b < std::ssize(stations_); ++b) {
    const double power = stations_[b].power;
    station_gain_[b] = power > 0 ? std::sqrt(static_cast<double>(subbands)) / std::sqrt(power) : 0;
  }
}

/// Lowers all gains alike, if a weight would be too large. Returns false if one is not finite.
template <class Real>
bool Rounder::shrink_gains(const Real* precoder) noexcept {
  int exponent = kLargestExponent;
  for (Index f = 0; f < subbands_; ++f)
    for (Index b = 0; b < std::ssize(stations_); ++b) {
      Real peak = 0;
      for (Index left = 2 * stations_[b].antennas * layers_; left > 0; --left, ++precoder) {
        if (!std::isfinite(*precoder)) return false;
        peak = std::max(peak, std::abs(*precoder));
      }
      if (peak > 0 && station_gain_[b] > 0)
        exponent = std::max(exponent, std::ilogb(peak) + std::ilogb(station_gain_[b]));
    }
  for (double& gain : station_gain_) gain = std::ldexp(gain, kLargestExponent - exponent);
  return true;
}

/// The `size` numbers at `rows`, or a copy of them if a vector from one could pass `end`.
COBEAM_INLINE const float* Rounder::readable(const float* rows, Index size,
                                             const float* end) noexcept {
  if (end - rows >= size + 2 * kLayerLanes) [[likely]]
    return rows;
  // Volatile keeps this a loop. A call to memcpy would cost the caller its vector registers.
  volatile float* const padded = padded_.data();
  for (Index i = 0; i < size + 2 * kLayerLanes; ++i) padded[i] = i < size ? rows[i] : 0;
  return padded_.data();
}

/// Finds the peaks, the energies and the subbands' gains. Returns false if a load overflows.
bool Rounder::survey() noexcept {
  const Index subbands = subbands_, layers = layers_, groups = groups_;
  for (double& gain : station_gain_)
    gain = std::min<double>(gain, std::numeric_limits<float>::max());
  const float *next = precoder_, *const end = next + 2 * subbands * antennas() * layers;
  for (Index f = 0; f < subbands; ++f) {
    Floats highest{};
    Index at = f * kLayerLanes;
    for (Index b = 0; b < std::ssize(stations_); ++b) {
      const Floats gain = splat<Floats>(station_gain_[b]);
      const Index antennas = stations_[b].antennas;
      const float* const rows = readable(next, 2 * antennas * layers, end);
      next += 2 * antennas * layers;
      for (Index group = 0; group < groups; ++group, at += subbands * kLayerLanes) {
        const float* const row = rows + 2 * group * kLayerLanes;
        const Sizes sizes = antennas == kUsualAntennas ? sizes_of(row, kUsualAntennas, layers, gain)
                                                       : sizes_of(row, antennas, layers, gain);
        const Index left = layers - group * kLayerLanes;
        const Floats peak = first_lanes(sizes.peak, left);
        store(&peaks_[at], peak);
        store(&energy_[at], first_lanes(sizes.energy, left));
        fetch_ahead<1>(&peaks_[at], kWideBytes);
        fetch_ahead<1>(&energy_[at], kWideBytes);
        highest = larger(highest, peak * stations_[b].full_scale);
      }
    }
    float peak = 0;
    for (int lane = 0; lane < kLayerLanes; ++lane) peak = std::max(peak, highest[lane]);
    excess_[f] = static_cast<float>(peak / largest_number(format_));
  }

  double most_load = 1;
  const float* energy = energy_.data();
  for (Index b = 0; b < std::ssize(stations_); ++b) {
    Adder sum(subbands);
    for (Index group = 0; group < groups; ++group)
      for (Index f = 0; f < subbands; ++f, energy += kLayerLanes) sum.add(f, load<Floats>(energy));
    if (!(sum.total.others + sum.total.last < kLargestLoad)) return false;
    most_load = std::max(most_load, rounded_up(b, means(b, sum.total)));
  }
  for (Index f = 0; f < subbands; ++f)
    subband_gain_[f] = static_cast<float>(1 / std::max<double>(excess_[f], std::sqrt(most_load)));
  return true;
}

/// The factor on all weights with which rounding will seldom break a budget.
///
/// An error e in a part w adds e^2 + 2 w e to the energy. With a step s, e has the variance
/// s^2 / 12. The rounding of half precision is relative and slight, and gets no room.
double Rounder::first_cut() noexcept {
  const Index subbands = subbands_;
  double most_load = 1;
  Index at = 0;
  for (Index b = 0; b < std::ssize(stations_); ++b) {
    const Station station = stations_[b];
    const float to_ratio = peak_factor(format_, station);
    const float least_variance =
        format_.is_half ? 0 : 1 / (12 * station.full_scale * station.full_scale);
    const float parts = static_cast<float>(2 * station.antennas);
    Adder expected(subbands), scatter(subbands);
    for (Index group = 0; group < groups_; ++group) {
      const Floats unit = first_lanes(splat<Floats>(least_variance), layers_ - group * kLayerLanes);
      for (Index f = 0; f < subbands; ++f, at += kLayerLanes) {
        const float gain = subband_gain_[f];
        const Words exponent = exponent_above(load<Floats>(&peaks_[at]) * (gain * to_ratio));
        const Floats variance = two_to(2 * exponent) * unit;
        const Floats energy = load<Floats>(&energy_[at]) * gain * gain;
        expected.add(f, energy + parts * variance);
        scatter.add(f, energy * variance);
      }
    }
    const Means mean = means(b, expected.total), spread = means(b, scatter.total);
    const auto likely_bound = [&](double load, double product) {
      return load + kDeviations * 2 * std::sqrt(product / static_cast<double>(subbands));
    };
    most_load = std::max(most_load, rounded_up(b, {likely_bound(mean.carrier, spread.carrier),
                                                   likely_bound(mean.model, spread.model)}));
  }
  return 1 / std::sqrt(std::min(most_load, 1 + kMostRoom));
}

/// Fills in the station's codes, and returns their load.
///
///   code = round(weight x subband's gain x cut x full scale / 2^exponent)
///
/// The exponent is that for a cut of 1, which serves for any lower cut too.
template <int Antennas, class Round>
double Rounder::round_with(Index b, double cut, Round round) noexcept {
  const Station station = stations_[b];
  const Index subbands = subbands_, layers = layers_;
  const Index own_antennas = Antennas ? Antennas : station.antennas;
  const Index stride = 2 * antennas() * layers, ahead = kSubbandsAhead * stride * sizeof(float);
  const float* const rows = precoder_ + 2 * first_antenna_[b] * layers;
  const float *const end = precoder_ + subbands * stride, *const gains = subband_gain_.data();
  const Floats gain = splat<Floats>(station_gain_[b]);
  const float to_ratio = peak_factor(format_, station);
  const Words bits = Words{} + format_.bits, mask = Words{} + ((1 << format_.bits) - 1);
  const float* peak = &peaks_[b * groups_ * subbands * kLayerLanes];
  std::uint32_t *pair = pairs_.data(), *exponents = exponents_.data();
  Adder sum(subbands);
  for (Index first = 0; first < layers; first += kLayerLanes) {
    // Lanes beyond the last layer hold other entries, which this gain turns into zeros.
    const Floats own_gain = first_lanes(gain, layers - first);
    const Floats to_code = splat<Floats>(cut * station.full_scale);
    Floats most_energy{};
    for (Index f = 0; f < subbands; ++f, peak += kLayerLanes, exponents += kLayerLanes) {
      const Words exponent = exponent_above(load<Floats>(peak) * (gains[f] * to_ratio));
      const Floats scale = to_code * gains[f] * two_to(-exponent);
      Floats real_energy{}, imaginary_energy{};
      const float* row = readable(rows + f * stride, 2 * own_antennas * layers, end) + 2 * first;
      for (Index a = 0; a < own_antennas; ++a, row += 2 * layers, pair += kLayerLanes) {
        fetch_ahead<2>(row, ahead);
        const Split<Floats> entry = parts_of(load<Floats>(row), load<Floats>(row + kLayerLanes));
        const Rounded re = round(entry.re * own_gain * scale);
        const Rounded im = round(entry.im * own_gain * scale);
        real_energy += re.value * re.value;
        imaginary_energy += im.value * im.value;
        store(pair, (re.code & mask) << bits | (im.code & mask));
      }
      store(exponents, exponent);
      const Floats energy = (real_energy + imaginary_energy) * two_to(2 * exponent);
      most_energy = larger(most_energy, energy);
      sum.add(f, energy);
    }
    for (int lane = 0; lane < kLayerLanes; ++lane) is_sent_[first + lane] = most_energy[lane] > 0;
  }
  codes_ = {b,           station.antennas, subbands,          layers,
            kLayerLanes, pairs_.data(),    exponents_.data(), is_sent_.data()};
  const double full_scale = station.full_scale;
  return rounded_up(b, means(b, sum.total)) / (full_scale * full_scale);
}

double Rounder::round_station(Index station, double cut, bool truncates) noexcept {
  if (format_.is_half) return round_with(station, cut, ToHalf{truncates});
  if (truncates) return round_with(station, cut, TowardsZero{});
  if (stations_[station].antennas == kUsualAntennas)
    return round_with<kUsualAntennas>(station, cut, ToNearest{});
  return round_with(station, cut, ToNearest{});
}

Rounder::Means Rounder::means(Index station, Total total) const noexcept {
  const Index carrier = stations_[station].carrier ? stations_[station].carrier : subbands_ * prbs_;
  const Index last_blocks = carrier - (subbands_ - 1) * prbs_;
  return {(total.others * prbs_ + total.last * last_blocks) / carrier,
          (total.others + total.last) / subbands_};
}

/// The higher of the two, with all that single precision may have lost of it.
double Rounder::rounded_up(Index station, Means loads) const noexcept {
  constexpr double kRounding = std::numeric_limits<float>::epsilon() / 2;
  constexpr Index kOfAWeight = 8;  // roundings on the way to its square
  const Index roundings = kOfAWeight + stations_[station].antennas + Adder::kRoundings;
  return std::max(loads.carrier, loads.model) * (1 + kBudgetMargin + roundings * kRounding);
}

}  // namespace cobeam::fronthaul
