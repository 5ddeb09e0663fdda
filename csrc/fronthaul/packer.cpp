#include "fronthaul/packer.hpp"

#include "fronthaul/matrices.hpp"
#include "runtime/denormals.hpp"

namespace cobeam::fronthaul {
namespace {

/// The number that the low bits of `code` stand for.
double number_of(std::uint32_t code, NumberFormat format) noexcept {
  if (!format.is_half)
    return static_cast<std::int32_t>(code << (32 - format.bits)) >> (32 - format.bits);
  const std::uint32_t binade = code >> 10 & 31, fraction = code & 1023;
  const double steps = binade ? std::uint64_t{1024 + fraction} << (binade - 1) : fraction;
  return steps * (code & 0x8000 ? -0x1p-24 : 0x1p-24);
}

}  // namespace

Packer::Packer(Rounder rounder, std::optional<ControlPlane> control_plane)
    : rounder_(std::move(rounder)),
      control_plane_(std::move(control_plane)),
      layers_sent_(rounder_.stations().size()) {}

Index Packer::most_bytes(PrecoderShape shape) const noexcept {
  Index bytes = 0;
  for (Index b = 0; b < std::ssize(layers_sent_); ++b) {
    const Index antennas = rounder_.stations()[b].antennas;
    if (!control_plane_)
      bytes += shape.users * shape.subbands * matrix_bytes(antennas, shape.streams);
    else if (const FrameLayout* layout = control_plane_->layout(b, shape.subbands))
      bytes += shape.layers() * layout->size();
  }
  return bytes;
}

template <class Real>
void Packer::pack(const Real* precoder, PrecoderShape shape, std::uint64_t slot, Payload& payload) {
  if (shape.layers() == 0) return;
  for (Index b = 0; control_plane_ && b < std::ssize(layers_sent_); ++b)
    if (!control_plane_->layout(b, shape.subbands)) {
      payload.refusal = "the subbands do not match a radio unit's carrier";
      return;
    }
  const FlushDenormals flush;
  if (rounder_.take(precoder, shape.subbands, shape.layers()))
    write(shape, slot, payload);
  else
    payload.refusal = "the precoder is not finite";
}

void Packer::write(PrecoderShape shape, std::uint64_t slot, Payload& payload) noexcept {
  rounder_.round([&](const Codes& codes) {
    if (codes.station == 0) payload = {payload.data, payload.room};
    layers_sent_[codes.station] = std::count(codes.is_sent, codes.is_sent + codes.layers, true);
    if (control_plane_)
      control_plane_->write(codes, slot, payload);
    else
      write_matrices(codes, shape.streams, payload);
  });
  if (control_plane_ && !payload.refusal) control_plane_->commit();
}

template <class Real>
bool Packer::quantise(const Real* precoder, PrecoderShape shape, std::complex<double>* out) {
  const FlushDenormals flush;
  if (!rounder_.take(precoder, shape.subbands, shape.layers())) return false;
  decode(out);
  return true;
}

/// entry = code x 2^exponent / full scale x sqrt(P / F)
void Packer::decode(std::complex<double>* out) noexcept {
  const NumberFormat format = rounder_.format();
  const Index all_antennas = rounder_.antennas();
  Index first_antenna = 0;
  rounder_.round([&](const Codes& codes) {
    if (codes.station == 0) first_antenna = 0;
    const Station& station = rounder_.stations()[codes.station];
    const double unit = std::sqrt(station.power / codes.subbands) / station.full_scale;
    for (Index layer = 0; layer < codes.layers; ++layer) {
      const std::uint32_t *pair = codes.pairs_of(layer), *exponent = codes.exponents_of(layer);
      for (Index f = 0; f < codes.subbands; ++f, exponent += codes.lanes) {
        const double step = unit * (1 << *exponent);
        std::complex<double>* entry = out + (f * all_antennas + first_antenna) * codes.layers;
        for (Index a = 0; a < codes.antennas; ++a, pair += codes.lanes)
          entry[a * codes.layers + layer] = {number_of(*pair >> format.bits, format) * step,
                                             number_of(*pair, format) * step};
      }
    }
    first_antenna += codes.antennas;
  });
}

template void Packer::pack(const float*, PrecoderShape, std::uint64_t, Payload&);
template void Packer::pack(const double*, PrecoderShape, std::uint64_t, Payload&);
template bool Packer::quantise(const float*, PrecoderShape, std::complex<double>*);
template bool Packer::quantise(const double*, PrecoderShape, std::complex<double>*);

}  // namespace cobeam::fronthaul
