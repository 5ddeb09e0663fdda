// The packer of fronthaul answers, and its stage of the engine.
#include "bindings/arrays.hpp"
#include "fronthaul/packer.hpp"

namespace cobeam::bindings {
namespace {

using fronthaul::FrameLayout;
using fronthaul::PrecoderShape;

template <class T>
std::vector<T> list_of(const py::handle& items) {
  std::vector<T> result;
  for (const py::handle item : items) result.push_back(item.cast<T>());
  return result;
}

fronthaul::Rounder rounder_of(const py::list& stations, int bits, bool is_half, Index prbs) {
  std::vector<fronthaul::Station> listed;
  for (const py::handle station : stations)
    listed.push_back({station.attr("antennas").cast<Index>(), station.attr("power").cast<double>(),
                      station.attr("carrier").cast<Index>(),
                      station.attr("full_scale").cast<float>()});
  return {std::move(listed), {bits, is_half}, prbs};
}

class BoundPacker {
 public:
  BoundPacker(const py::list& stations, int bits, bool is_half, Index prbs)
      : packer_(rounder_of(stations, bits, is_half, prbs), std::nullopt) {}

  void use_control_plane(int extension, const py::list& units) {
    if (units.size() != packer_.layers_sent().size())
      throw py::value_error("expected a radio unit for each station");
    std::vector<fronthaul::RadioUnit> listed;
    for (const py::handle unit : units)
      listed.push_back({list_of<fronthaul::Byte>(unit.attr("ethernet")),
                        list_of<std::uint16_t>(unit.attr("eaxc")),
                        unit.attr("first_beam").cast<Index>(),
                        unit.attr("beam_ids").cast<Index>()});
    packer_.control_plane().emplace(extension, packer_.rounder().format().bits, std::move(listed));
  }

  void set_slots_per_subframe(Index slots) {
    packer_.control_plane().value().set_slots_per_subframe(slots);
  }

  void set_layout(const py::list& stations, Index subbands, const py::object& given) {
    const std::string bytes = py::bytes(given.attr("template"));
    const auto layout = std::make_shared<FrameLayout>(bytes);
    layout->labels = list_of<Index>(given.attr("labels"));
    layout->bundles = list_of<Index>(given.attr("bundles"));
    for (const py::handle station : stations)
      packer_.control_plane().value().set_layout(station.cast<Index>(), subbands, layout);
  }

  /// None if it is refused.
  py::object pack(const py::array& precoder, std::uint64_t slot) {
    const auto [shape, entries] = reserved(precoder);
    const Index room = packer_.most_bytes(shape);
    PyObject* bytes = PyBytes_FromStringAndSize(nullptr, room);
    if (!bytes) throw py::error_already_set();
    auto owner = py::reinterpret_steal<py::object>(bytes);
    Payload payload{reinterpret_cast<fronthaul::Byte*>(PyBytes_AS_STRING(bytes)), room};
    if (entries.is_double)
      packer_.pack(static_cast<const double*>(entries.data), shape, slot, payload);
    else
      packer_.pack(static_cast<const float*>(entries.data), shape, slot, payload);
    if (payload.refusal) return py::none();
    if (payload.size == room) return owner;
    return py::bytes(PyBytes_AS_STRING(bytes), payload.size);
  }

  /// None if it is not finite.
  py::object quantise(const py::array& precoder) {
    const auto [shape, entries] = reserved(precoder);
    Array<std::complex<double>> result(precoder.size());
    std::complex<double>* out = result.mutable_data();
    const bool is_finite =
        entries.is_double ? packer_.quantise(static_cast<const double*>(entries.data), shape, out)
                          : packer_.quantise(static_cast<const float*>(entries.data), shape, out);
    return is_finite ? py::object(result) : py::none();
  }

  Array<Index> layers_sent() const { return copy_of(packer_.layers_sent()); }

  std::unique_ptr<Encoder> stage(Index subbands, Index users, Index streams) {
    return std::make_unique<fronthaul::PackingStage>(packer_,
                                                     PrecoderShape{subbands, users, streams});
  }

  py::bytes numbering() {
    const std::span<std::byte> state = numbering_bytes();
    return {reinterpret_cast<const char*>(state.data()), state.size()};
  }

  void set_numbering(const std::string& given) {
    const std::span<std::byte> state = numbering_bytes();
    if (given.size() != state.size()) throw py::value_error("expected another packer's numbering");
    std::ranges::copy(std::as_bytes(std::span(given)), state.begin());
  }

 private:
  std::pair<PrecoderShape, Channel> reserved(const py::array& precoder) {
    if (precoder.ndim() != 4 || precoder.size() == 0)
      throw py::value_error("expected a precoder of four axes that is not empty");
    const PrecoderShape shape{precoder.shape(0), precoder.shape(2), precoder.shape(3)};
    const Index count = shape.subbands * packer_.rounder().antennas() * shape.layers();
    const Channel entries = complex_view(precoder, count);
    packer_.rounder().reserve(shape.subbands, shape.layers());
    return {shape, entries};
  }

  std::span<std::byte> numbering_bytes() {
    if (!packer_.control_plane()) return {};
    return std::as_writable_bytes(std::span(packer_.control_plane()->numbering()));
  }

  fronthaul::Packer packer_;
};

}  // namespace

void bind_fronthaul(py::module_& module) {
  // For tests: the bytes that it wrote, or why it refused.
  py::class_<Encoder>(module, "Encoder", py::module_local())
      .def("encode", [](Encoder& self, const py::array& precoder, std::uint64_t slot,
                        Array<unsigned char> room) {
        Payload payload{room.mutable_data(), room.size()};
        self.encode(complex_view(precoder, precoder.size()), precoder.shape(2), slot, payload);
        return payload.refusal ? py::object(py::str(payload.refusal)) : py::int_(payload.size);
      });
  py::class_<BoundPacker>(module, "Packer", py::module_local())
      .def(py::init<const py::list&, int, bool, Index>())
      .def("use_control_plane", &BoundPacker::use_control_plane)
      .def("set_slots_per_subframe", &BoundPacker::set_slots_per_subframe)
      .def("set_layout", &BoundPacker::set_layout)
      .def("pack", &BoundPacker::pack)
      .def("quantise", &BoundPacker::quantise)
      .def("layers_sent", &BoundPacker::layers_sent)
      .def("stage", &BoundPacker::stage, py::keep_alive<0, 1>())
      .def_property("numbering", &BoundPacker::numbering, &BoundPacker::set_numbering);
}

}  // namespace cobeam::bindings
