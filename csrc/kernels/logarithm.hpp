// A logarithm in every lane, for comparing rates.
#pragma once

#include "kernels/simd.hpp"

namespace cobeam {

/// log2(x) to within 0.002, for finite floats of at least 1. It is continuous, and 0 at 1.
template <class V>
COBEAM_INLINE V rough_log2(V x) noexcept {
  using Bits = decltype(V{} < V{});
  constexpr int kFractionBits = 23, kBias = 127;
  const Bits bits = reinterpret_cast<Bits>(x);
  const V exponent = __builtin_convertvector((bits >> kFractionBits) - kBias, V);
  const V f =
      reinterpret_cast<V>((bits & ((1 << kFractionBits) - 1)) | (kBias << kFractionBits)) - 1;
  return exponent + f + f * (1 - f) * (0.4229f - 0.1564f * f);
}

}  // namespace cobeam
