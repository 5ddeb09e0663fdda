// Phases that grow steadily across the band, as a timing error leaves them.
#pragma once

#include "tracking/history.hpp"
#include "tracking/lanes.hpp"

namespace cobeam::tracking {

/// A sounding's phase on tone t of subband f is phase + (f * tones + t - middle) * slope +
/// t * within, where f counts from the first subband of the part, whose middle tone is `middle`.
struct PhaseRamp {
  double phase = 0, slope = 0, within = 0;
};

/// Calls visit(tone, exp(-j ramp)), where ramp_in(lane) gives each lane's.
template <class RampIn, class Visit>
COBEAM_INLINE void for_each_phasor(const Part& part, RampIn ramp_in, Visit visit) noexcept {
  const Index tones = part.tones / (part.end - part.first);
  Z start{}, to_next_tone{}, to_next_subband{};
  const PhaseRamp* last = nullptr;
  Complex turns[3];
  for (int l = 0; l < N; ++l) {
    if (const PhaseRamp* ramp = &ramp_in(l); std::exchange(last, ramp) != ramp) {
      turns[0] = std::polar(1.0, ramp->slope * static_cast<double>(part.tones / 2) - ramp->phase);
      turns[1] = std::polar(1.0, -ramp->slope - ramp->within);
      turns[2] = std::polar(1.0, -ramp->slope * static_cast<double>(tones));
    }
    for (int i = 0; Z* z : {&start, &to_next_tone, &to_next_subband}) {
      z->re[l] = static_cast<float>(turns[i].real());
      z->im[l] = static_cast<float>(turns[i++].imag());
    }
  }
  for (Index f = 0; f < part.tones; start = start * to_next_subband) {
    Z phasor = scaled(start, (3 - squared(start)) / 2);  // so that rounding does not add up
    for (Index t = 0; t < tones; ++t, phasor = phasor * to_next_tone) visit(f++, phasor);
  }
}

}  // namespace cobeam::tracking
