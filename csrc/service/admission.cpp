#include "service/admission.hpp"

#include <utility>

namespace cobeam {
namespace admission {

using namespace wire;
using enum ServiceCounts::Reason;

constexpr std::uint64_t kLargestTrackedSlot = std::uint64_t{1} << 61;

/// In floating point, since the numbers of a bad header can overflow any integer.
double needed_bytes(const Header& header, Index tones) noexcept {
  const double row = 8.0 * std::max<int>(header.rx, 1) * header.antennas;
  const auto floats = static_cast<double>(floats_bytes(header.users));
  switch (header.kind) {
    case kReport:
      return kUnit + floats + row * header.subbands * header.users;
    case kSounding:
      return 2 * kUnit + row * header.subbands * static_cast<double>(tones);
    case kRequest:
      return 2 * kUnit + 2 * floats;
    case kAcknowledgement:
      return kUnit + header.users;
    case kCalibration:
      return kUnit +
             8.0 * header.antennas * std::max(header.subbands * static_cast<double>(tones), 1.0);
    default:
      return kUnit;
  }
}

bool has_shape(const Admitted& message, const Description& service) noexcept {
  const Header& header = message.header;
  if (header.kind == kDescription) return true;
  if (header.kind == kAcknowledgement) return header.users <= service.layers;
  if (header.kind == kCalibration)
    return header.antennas == service.antennas &&
           (header.subbands == 0 || header.subbands == service.subbands);
  if (header.rx != service.rx || header.antennas != service.antennas ||
      header.streams != service.streams)
    return false;
  if (header.kind != kSounding)
    return header.subbands == service.subbands && header.users <= service.users &&
           header.users >= (header.kind == kReport ? 1 : service.users);
  const SoundingPrefix& sounding = message.sounding;
  return header.users == 1 && sounding.user < service.users && sounding.tones == service.tones &&
         sounding.first_subband + header.subbands <= service.subbands;
}

bool reject_shape(const Admitted& message, const Description& service,
                  ServiceCounts& counts) noexcept {
  const Header& header = message.header;
  if (header.kind == kAcknowledgement)
    return counts.reject(kShape, "it acknowledges %d users, and the service has %td layers",
                         header.users, service.layers);
  if (header.kind == kCalibration)
    return counts.reject(
        kShape, "its factors are for %d subbands and %d antennas, and the service has %td and %td",
        header.subbands, header.antennas, service.subbands, service.antennas);
  const SoundingPrefix& sounding = message.sounding;
  if (header.kind == kSounding &&
      (sounding.user >= service.users || sounding.tones != service.tones))
    return counts.reject(
        kShape, "it sounds user %d on %d tones, and the service has %td users and %td tones",
        sounding.user, sounding.tones, service.users, service.tones);
  return counts.reject(kShape,
                       "its subbands, users, rx, antennas and streams are %d, %d, %d, %d and %d, "
                       "and the service's %td, %td, %td, %td and %td",
                       sounding.first_subband + header.subbands, header.users, header.rx,
                       header.antennas, header.streams, service.subbands, service.users, service.rx,
                       service.antennas, service.streams);
}

bool is_taken(const Header& header, const Description& service, ServiceCounts& counts) noexcept {
  if (!is_queued(header.kind)) return true;
  if (service.tones == 0) return counts.reject(kKind, "a server with peers takes no soundings");
  if (header.kind == kAcknowledgement && service.layers == 0)
    return counts.reject(kKind, "acknowledgements need a service that schedules; give it layers");
  return header.slot <= kLargestTrackedSlot || counts.reject(kSlot, "its slot is beyond 2^61");
}

}  // namespace admission

bool admit(wire::Bytes& batch, const wire::Description& service, ServiceCounts& counts,
           Admitted& message) noexcept {
  using namespace admission;
  const Bytes all = std::exchange(batch, {});
  if (std::ssize(all) < kUnit)
    return counts.reject(kTruncated, "%zu bytes are less than a header", all.size());
  const Header& header = message.header = read<Header>(all, 0);
  if (header.magic != wire::kMagic)
    return counts.reject(ServiceCounts::kMagic, "it does not begin with COBM");
  if (header.version != wire::kVersion)
    return counts.reject(ServiceCounts::kVersion, "it has version %d, not %d", header.version,
                         wire::kVersion);
  if (header.kind != kReport && header.kind != kDescription && !is_queued(header.kind))
    return counts.reject(kKind, "the service takes no message of kind %d", header.kind);

  const bool has_prefix = header.kind == kSounding && std::ssize(all) >= 2 * kUnit;
  message.sounding = has_prefix ? read<SoundingPrefix>(all, kUnit) : SoundingPrefix{};
  const double needed =
      needed_bytes(header, header.kind == kSounding ? message.sounding.tones : service.tones);
  const auto next = static_cast<std::size_t>(round_up(header.size, kUnit));
  const bool has_more = is_queued(header.kind) && header.more && next < all.size();
  for (const std::size_t size : {has_more ? header.size : all.size(), std::size_t{header.size}})
    if (static_cast<double>(size) != needed)
      return counts.reject(static_cast<double>(size) < needed ? kTruncated : kOversized,
                           "its shape needs %.0f bytes, not %zu", needed, size);
  message.bytes = all.first(header.size);
  if (has_more) batch = all.subspan(next);
  return is_taken(header, service, counts) &&
         (has_shape(message, service) || reject_shape(message, service, counts));
}

}  // namespace cobeam
