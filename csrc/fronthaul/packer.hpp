// From a precoder to the messages of every station, laid out as in a fronthaul answer.
#pragma once

#include <complex>
#include <optional>

#include "fronthaul/control_plane.hpp"
#include "fronthaul/rounder.hpp"

namespace cobeam::fronthaul {

/// A precoder is complex (subbands, antennas, users, streams), given as pairs of float or double.
/// Its shape must have been reserved, and be one that the format can number. With float, nothing
/// allocates. One thread at a time may use a packer.
class Packer {
 public:
  /// Without a control plane, it writes FAPI matrices.
  Packer(Rounder rounder, std::optional<ControlPlane> control_plane);

  Rounder& rounder() noexcept { return rounder_; }
  std::optional<ControlPlane>& control_plane() noexcept { return control_plane_; }

  /// The bytes if every station sent every layer.
  Index most_bytes(PrecoderShape shape) const noexcept;

  /// Fills the payload, or gives it a refusal and leaves the numbering as it was.
  template <class Real>
  void pack(const Real* precoder, PrecoderShape shape, std::uint64_t slot, Payload& payload);

  /// Per station, the layers that it had to send in the last finite precoder that was packed.
  const std::vector<Index>& layers_sent() const noexcept { return layers_sent_; }

  /// What the stations would transmit, in the precoder's units. Returns false if it is not finite.
  template <class Real>
  bool quantise(const Real* precoder, PrecoderShape shape, std::complex<double>* out);

 private:
  void write(PrecoderShape shape, std::uint64_t slot, Payload& payload) noexcept;
  void decode(std::complex<double>* out) noexcept;

  Rounder rounder_;
  std::optional<ControlPlane> control_plane_;
  std::vector<Index> layers_sent_;
};

/// A packer as the last stage of a slot, for precoders of up to the shape `most`.
class PackingStage final : public Encoder {
 public:
  /// The packer must outlive it, and have the layout for so many subbands.
  PackingStage(Packer& packer, PrecoderShape most) : packer_(packer), most_(most) {
    packer.rounder().reserve(most.subbands, most.layers());
  }

  void encode(Channel precoder, Index users, std::uint64_t slot, Payload& payload) override {
    precoder.reals([&](const auto* reals) {
      packer_.pack(reals, {most_.subbands, users, most_.streams}, slot, payload);
    });
  }

 private:
  Packer& packer_;
  const PrecoderShape most_;
};

}  // namespace cobeam::fronthaul
