// Decides whether a message is whole, and fits the service.
#pragma once

#include "service/counts.hpp"
#include "service/wire.hpp"

namespace cobeam {

/// The header is a copy, since a radio can write to shared memory at any time.
struct Admitted {
  wire::Header header;
  wire::Bytes bytes;
  wire::SoundingPrefix sounding;
};

/// Takes the first message of `batch`, and leaves the rest there. False if it is rejected, which is
/// then counted. A batch ends with a message that is not whole.
bool admit(wire::Bytes& batch, const wire::Description& service, ServiceCounts& counts,
           Admitted& message) noexcept;

}  // namespace cobeam
