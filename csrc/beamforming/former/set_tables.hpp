// What the kernels look up about a serving set.
#pragma once

#include <vector>

#include "beamforming/former/cell_layout.hpp"
#include "kernels/packing.hpp"
#include "model/problem.hpp"

namespace cobeam {

struct SetTables {
  SetTables(const Problem& problem, const Group& group, const ServingSet& set,
            const CellLayout& layout);

  /// Power is summed in single precision only within a bin, which is part of one transmitter.
  struct Antenna {
    std::int32_t number, bin;
  };

  /// Two bits for each user of the panel that starts at `first`, which are set if the set serves
  /// the user.
  std::uint32_t served_reals(Index first) const noexcept {
    return served_bits[first / kUsersPerWord] >> 2 * (first % kUsersPerWord);
  }

  /// The panels from its first user to its last.
  template <int PanelUsers>
  PanelRange panels() const noexcept {
    return {first_user / PanelUsers, divide_up(end_user, PanelUsers)};
  }

  static constexpr Index kUsersPerWord = 16;
  const ServingSet& set;
  Index first_user, end_user;  // the range in which its users lie
  std::vector<Antenna> antennas;
  std::vector<Index> transmitter_of_bin;
  Index bins_in_order = 0;  // the first bins, whose numbers are those of their transmitters
  bool in_fours = true;     // every transmitter has a multiple of four antennas
  // 1 or 0 for each cell of a pack.
  std::vector<double> served, served_by_group;
  std::vector<std::uint32_t> served_bits;
};

/// For each group, the tables of its sets.
std::vector<std::vector<SetTables>> make_set_tables(const Problem& problem,
                                                    const std::vector<Group>& groups,
                                                    const CellLayout& layout);

}  // namespace cobeam
