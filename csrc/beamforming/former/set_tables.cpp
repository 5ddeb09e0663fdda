#include "beamforming/former/set_tables.hpp"

namespace cobeam {
namespace {

// Few enough that the rounding of their sum stays well inside the headroom of a budget.
constexpr Index kAntennasPerBin = 8;

}  // namespace

SetTables::SetTables(const Problem& problem, const Group& group, const ServingSet& set,
                     const CellLayout& layout)
    : set(set),
      first_user(set.users.front()),
      end_user(set.users.back() + 1),
      served(layout.pack_cells()),
      served_by_group(served.size()),
      served_bits(divide_up(layout.padded_users, kUsersPerWord)) {
  for (const Index b : set.transmitters)
    for (Index a = 0; a < problem.antennas(b); ++a) {
      if (a % kAntennasPerBin == 0) transmitter_of_bin.push_back(b);
      antennas.push_back({static_cast<std::int32_t>(problem.first_antenna[b] + a),
                          static_cast<std::int32_t>(transmitter_of_bin.size() - 1)});
    }
  for (const Index b : set.transmitters) in_fours &= problem.antennas(b) % 4 == 0;
  for (const Index k : set.users) served_bits[k / kUsersPerWord] |= 3u << 2 * (k % kUsersPerWord);
  while (bins_in_order < std::ssize(transmitter_of_bin) &&
         transmitter_of_bin[bins_in_order] == bins_in_order)
    ++bins_in_order;
  for (Index f = 0; f < layout.pack_subbands; ++f) {
    for (const Index k : set.users) served[layout.cell(f, k)] = 1;
    for (Index k = 0; k < problem.users; ++k) served_by_group[layout.cell(f, k)] = group.serves[k];
  }
}

std::vector<std::vector<SetTables>> make_set_tables(const Problem& problem,
                                                    const std::vector<Group>& groups,
                                                    const CellLayout& layout) {
  std::vector<std::vector<SetTables>> tables(groups.size());
  for (std::size_t g = 0; g < groups.size(); ++g)
    for (const ServingSet& set : groups[g].sets)
      tables[g].emplace_back(problem, groups[g], set, layout);
  return tables;
}

}  // namespace cobeam
