#include "scheduling/mcs.hpp"

#include <algorithm>

namespace cobeam {
namespace {

constexpr Scheme kUpTo64Qam[] = {{2, 120}, {2, 157}, {2, 193}, {2, 251}, {2, 308}, {2, 379},
                                 {2, 449}, {2, 526}, {2, 602}, {2, 679}, {4, 340}, {4, 378},
                                 {4, 434}, {4, 490}, {4, 553}, {4, 616}, {4, 658}, {6, 438},
                                 {6, 466}, {6, 517}, {6, 567}, {6, 616}, {6, 666}, {6, 719},
                                 {6, 772}, {6, 822}, {6, 873}, {6, 910}, {6, 948}};
constexpr Scheme kUpTo256Qam[] = {{2, 120}, {2, 193}, {2, 308},   {2, 449}, {2, 602}, {4, 378},
                                  {4, 434}, {4, 490}, {4, 553},   {4, 616}, {4, 658}, {6, 466},
                                  {6, 517}, {6, 567}, {6, 616},   {6, 666}, {6, 719}, {6, 772},
                                  {6, 822}, {6, 873}, {8, 682.5}, {8, 711}, {8, 754}, {8, 797},
                                  {8, 841}, {8, 885}, {8, 916.5}, {8, 948}};

// Table 5.1.3.2-1.
constexpr std::int64_t kSmallBlocks[] = {
    24,   32,   40,   48,   56,   64,   72,   80,   88,   96,   104,  112,  120,  128,  136,  144,
    152,  160,  168,  176,  184,  192,  208,  224,  240,  256,  272,  288,  304,  320,  336,  352,
    368,  384,  408,  432,  456,  480,  504,  528,  552,  576,  608,  640,  672,  704,  736,  768,
    808,  848,  888,  928,  984,  1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352, 1416,
    1480, 1544, 1608, 1672, 1736, 1800, 1864, 1928, 2024, 2088, 2152, 2216, 2280, 2408, 2472, 2536,
    2600, 2664, 2728, 2792, 2856, 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824};
constexpr Index kMostElements = 156;  // that count in a resource block
constexpr std::int64_t kLargestSmallBlock = 3824, kLeastLargeBlock = 3840, kCrcBits = 24;
// The bits of a code block under LDPC base graph 1, and under graph 2, which low rates use.
constexpr std::int64_t kCodeBlock = 8424, kLowRateCodeBlock = 3816;
constexpr double kLowRate = 256;  // in 1024ths

}  // namespace

std::span<const Scheme> mcs_table(bool up_to_256_qam) noexcept {
  return up_to_256_qam ? std::span<const Scheme>(kUpTo256Qam) : kUpTo64Qam;
}

/// The steps of clause 5.1.3.2, in which `information` is N_info.
std::int64_t transport_block_bits(Scheme scheme, Index blocks, Index elements) noexcept {
  const double information =
      static_cast<double>(blocks * std::min(elements, kMostElements)) * scheme.efficiency();
  if (information <= kLargestSmallBlock) {
    const double step = std::ldexp(1, std::max(3, std::ilogb(std::max(information, 1.0)) - 6));
    return *std::ranges::lower_bound(
        kSmallBlocks, static_cast<std::int64_t>(step * std::floor(information / step)));
  }
  const double step = std::ldexp(1, std::ilogb(information - kCrcBits) - 5);
  const std::int64_t rounded =
      std::max(kLeastLargeBlock,
               static_cast<std::int64_t>(step * std::round((information - kCrcBits) / step)));
  const std::int64_t code_blocks =
      scheme.code_rate <= kLowRate ? divide_up(rounded + kCrcBits, kLowRateCodeBlock)
      : rounded > kCodeBlock       ? divide_up(rounded + kCrcBits, kCodeBlock)
                                   : 1;
  return round_up(rounded + kCrcBits, 8 * code_blocks) - kCrcBits;
}

}  // namespace cobeam
